"""The misfit as a function of the parameters, its minimum, and the uncertainty there."""
