"""Time integration of the semi-discrete system: the interface, the time loop and the schemes."""
