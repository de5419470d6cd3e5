"""A run on many ranks: each one's share of the mesh, of the results and of a checkpoint."""
