"""What the user states: fields, boundary conditions, expressions, case files."""
