"""When explicit reactions are stable, and the penalty κ that keeps them so."""
