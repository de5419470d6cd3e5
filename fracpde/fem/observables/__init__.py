"""What is measured on a solution: probes, totals, the mass balance and errors."""
