"""Whatever runs a case several times."""
