"""The choice of steps under a tolerance."""
