"""Finds the parameters of a case from measurements, by weighted least squares."""
