"""Factorise once, solve many times."""
