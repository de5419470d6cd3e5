"""Tools beside the solver: stability, and the calculus of sampled data."""
