"""The points of elements at which a rate is searched for poles below zero."""

import numpy as np

from fracpde.expressions.formula import Formula
from fracpde.fem.data.functionals import random_centres
from fracpde.fem.domain import Domain
from fracpde.fem.space import Elements
from fracpde.pointdata.sample import Sample
from fracpde.pointdata.undershoot import limits_of_rate


def scattered(formula: Formula, where: Elements) -> Sample:
    return Sample.of(random_centres(where), [formula]) if len(where) else Sample({"x": np.empty(0)})


def lowest_in_own_rate(
    domain: Domain, formula: Formula, where: Elements, names: list[str]
) -> dict[str, float]:
    """Find the lowest value of each of these variables that a wall, a well or a compartment may read."""
    return limits_of_rate(
        formula, scattered(formula, where), {**domain.initial, **domain.uniform_start}, names
    )
