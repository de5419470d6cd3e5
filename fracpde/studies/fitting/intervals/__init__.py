"""What the readings imply beyond the best values: predictions, and intervals that need more runs."""
