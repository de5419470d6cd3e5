"""The fully implicit steps that the scheme takes at the start, at jumps and for stiff reactions."""
