"""Parsing and cell conversion that several formats share."""
