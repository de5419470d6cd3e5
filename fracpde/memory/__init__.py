"""Memory laws and their discrete forms: kernels, quadrature weights, sums of exponentials, histories."""
