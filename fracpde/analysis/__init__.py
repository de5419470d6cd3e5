"""Tools beside the solver: stability, verification, and the calculus of sampled data."""
