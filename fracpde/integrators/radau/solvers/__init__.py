"""Solvers for the collocation equations of a step, and their matrices."""
