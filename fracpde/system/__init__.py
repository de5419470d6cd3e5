"""The semi-discrete system, where space and time meet. It knows nothing of meshes or of steps."""
