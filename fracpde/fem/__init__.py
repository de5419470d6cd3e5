"""From a problem and its mesh to matrices, loads, probes and integrals."""
