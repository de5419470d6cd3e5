"""The user's data on the mesh: formulas evaluated at points, checked, and integrated."""
