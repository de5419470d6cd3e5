"""The derivatives of the right side by the state."""
