"""What a fit hands back: its result, warnings, picture and files."""
