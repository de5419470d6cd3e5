"""Memory laws as the user states them."""
