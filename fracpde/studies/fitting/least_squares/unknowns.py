"""The parameters to be found, and the coordinates in which the optimiser moves them."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from fracpde.arrays import Array
from fracpde.casefile.case import Case
from fracpde.casefile.variation import parameters_in
from fracpde.errors import InputError
from fracpde.studies.fitting.readings import DataSet

# Keys whose effect on the result is a staircase, or only a numerical one.
_NOT_SMOOTH = {
    "mesh": ("cells", "refine", "degree"),
    "time": ("end", "step", "steps", "tolerance", "max_step"),
}
_BY_CELLS, _LENGTHS = ("regions", "boundaries"), ("size", "edges", "scale")
_LARGEST_VALUE, _SMALL_SHARE = 1e100, 0.01


class Unknowns:
    """Each parameter p has the coordinate x = asinh(p / scale).

    That is a logarithm for a parameter that cannot be zero, so that steps are factors. For any other it is
    linear below a tenth of the starting value.
    """

    def __init__(self, bounds: Mapping[str, tuple[float, float]], start: Mapping[str, float]) -> None:
        self.names, self.bounds = list(bounds), dict(bounds)
        for name, (low, high) in bounds.items():
            if not low <= start[name] <= high:
                raise InputError(
                    f"fit.parameters.{name}: the starting value {start[name]:g} is outside the bounds "
                    f"[{low:g}, {high:g}]. Change it in [parameters], or widen them."
                )
        self._ends = np.array(list(bounds.values())).reshape(-1, 2).T
        self._scales = np.array([_scale(start[name], *bounds[name]) for name in bounds])
        self._start = np.array([start[name] for name in bounds])

    @property
    def lower(self) -> Array:
        return self.coordinates(self._ends[0])

    @property
    def upper(self) -> Array:
        return self.coordinates(self._ends[1])

    @property
    def start(self) -> Array:
        return self.coordinates(self._start)

    @property
    def middle(self) -> Array:
        """Halfway between the bounds, where there are two."""
        return np.where(np.isfinite(self._ends).all(axis=0), (self.lower + self.upper) / 2, self.start)

    def rescale(self, x: Array) -> Array | None:
        """If a value lies so far below its scale that differences are too coarse for it, lower the scale.

        Return the new coordinates of the same values, or None if nothing has changed.
        """
        values = np.array(list(self.values(x).values()))
        is_small = (values != 0) & (np.abs(values) < _SMALL_SHARE * self._scales)
        if not is_small.any():
            return None
        self._scales = np.where(
            is_small, np.maximum(np.abs(values), _SMALL_SHARE**2 * self._scales), self._scales
        )
        return self.coordinates(values)

    def values(self, x: Array) -> dict[str, float]:
        """Return the parameters at these coordinates. On a bound they are exact."""
        low, high = self._ends
        inside = np.clip(self._scales * np.sinh(x), low, high)
        values = np.where(x <= self.lower, low, np.where(x >= self.upper, high, inside))
        return dict(zip(self.names, values.tolist(), strict=True))

    def slopes(self, x: Array) -> Array:
        """Return dp/dx."""
        return self._scales * np.cosh(x)

    def coordinates(self, values: Array) -> Array:
        return np.arcsinh(np.clip(values, -_LARGEST_VALUE, _LARGEST_VALUE) / self._scales)


def require_smooth_use(data: Sequence[DataSet], case: Case, names: list[str]) -> None:
    """Refuse a parameter that no reading can depend on, or on which none depends smoothly."""

    def readers(part: DataSet, section: str, *keys: str) -> set[str]:
        table = part.case.stated.get(section, {})
        assert isinstance(table, Mapping)
        return parameters_in([table.get(key) for key in keys] if keys else table, case, part.entry.settings)

    used: set[str] = set()
    for part in data:
        lengths = readers(part, "mesh", *_LENGTHS)
        used |= lengths | readers(part, "fields") | readers(part, "compartments")
        used |= readers(part, "output", "probes", "quantities")
        used |= parameters_in(part.entry.expressions, case, part.entry.settings)
        for section, keys in _NOT_SMOOTH.items():
            for key in keys:
                for name in sorted(readers(part, section, key).intersection(names)):
                    raise InputError(
                        f"fit.parameters.{name}: {section}.{key} depends on it, but the resolution must stay "
                        "the same during a fit. Give that key a number."
                    )
        for key in _BY_CELLS:
            for name in sorted(readers(part, "mesh", key).intersection(names) - lengths):
                raise InputError(
                    f"fit.parameters.{name}: mesh.{key} depends on it, and changes by whole cells, so the "
                    "misfit has no slope. Put the border into mesh.edges too, or write the coefficient as a "
                    f"smooth function, such as of tanh((x - {name})/width)."
                )
    for name in (name for name in names if name not in used):
        is_set = all(name in part.entry.settings for part in data)
        raise InputError(
            f'fit.parameters.{name}: nothing in the model uses "{name}"'
            + ", since the `set` of every experiment replaces it" * is_set
            + ", so the readings say nothing about it. Use it in a field or in a scale or offset, or remove "
            "it here."
        )


def _scale(start: float, low: float, high: float) -> float:
    if low > 0 or high < 0:
        return 1e-3 * min(abs(low), abs(high))
    width = max((abs(end) for end in (low, high) if math.isfinite(end)), default=0.0)
    return abs(start) / 10 or min(width / 10, 1.0) or 1.0
