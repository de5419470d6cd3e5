"""Residuals, Jacobians and the iterations that the integrators share."""
