"""The method of a tolerance: Radau IIA collocation, applied to the equations and to the memory's modes."""
