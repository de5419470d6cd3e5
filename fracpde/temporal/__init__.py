"""Weights, histories, the stepper and its stability: arrays and matrices only."""
