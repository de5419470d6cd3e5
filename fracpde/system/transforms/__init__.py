"""Maps from a system to a system, which spare the integrators a feature."""
