"""Binds a checked specification to a mesh, so that names become cells and values become formulas."""
