"""The errors of the mesh and of the steps, from runs with others, and the refinement of the mesh."""
