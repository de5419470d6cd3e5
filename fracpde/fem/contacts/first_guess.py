"""Where the search for a steady state begins, if the user has not said."""

from collections.abc import Mapping

import numpy as np

from fracpde import ranks
from fracpde.arrays import Array
from fracpde.fem.basis import at_centres
from fracpde.fem.boundary import Patch, Surface
from fracpde.fem.data.sampling import Sample, finite_values
from fracpde.model.resolved import FieldModel


def first_guess(
    surface: Surface, model: FieldModel, patches: list[Patch], initial: Mapping[str, Array]
) -> float:
    """Return 0, or the highest boundary value if the field's own terms make no sense at 0.

    The transmissivity of an aquifer, K (head − base), is negative there.
    """
    space, is_valid = surface.facets.space, True
    for piece in (*model.diffusivity, *model.reaction):
        formula = piece.entries[0]
        if model.name in formula.names and len(cells := space.cells(piece.cells)):
            nodes = cells.vertices()
            fields = {name: u[nodes.nodes[:, 0]] for name, u in initial.items()}
            if not formula.names - {*"xyzt", *fields, *formula.arrays}:
                values = Sample.of(at_centres(nodes), [formula]).bind(formula)({**fields, "t": np.float64(0)})
                is_reaction = any(piece is each for each in model.reaction)
                is_valid &= bool(np.all(np.isfinite(values) & (is_reaction | (values > 0))))
    if ranks.everywhere(is_valid):
        return 0.0
    highest = -np.inf
    for patch in patches:
        condition = patch.condition
        level = condition.data if condition.kind == "value" else condition.ambient
        places = surface.facets[patch.facets] if len(patch.facets) else space.cells().vertices(patch.fixed)
        if level and len(places) and not level.names - {*"xyzt", *level.arrays}:
            highest = max(highest, finite_values(level, at_centres(places)).max())
    return float(np.nan_to_num(ranks.maximum(highest), neginf=0))
