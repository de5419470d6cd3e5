"""Turns what a reader found into one clean mesh."""
