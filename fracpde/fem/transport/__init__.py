"""Transport by a flow: the kinds of flow, dispersion, and the stabilisation of fronts."""
