"""Systems of fractional ordinary differential equations, through the same integrators as the PDEs."""
