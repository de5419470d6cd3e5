"""Cell-centred finite volumes on the grid and the flows of a finished MODFLOW 6 simulation."""
