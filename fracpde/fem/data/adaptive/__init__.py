"""Adaptive quadrature of data that are narrower than a cell, led by interval bounds of their formulas."""
