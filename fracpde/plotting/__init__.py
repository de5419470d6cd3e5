"""Pictures of fields and of series."""
