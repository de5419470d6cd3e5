"""Linear algebra behind one interface: factorise once, solve many times."""
