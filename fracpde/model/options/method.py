"""The numerical choices that an expert may override: the `[method]` table."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from itertools import pairwise
from numbers import Integral, Real
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fracpde.errors import InputError
from fracpde.model import compatibility
from fracpde.model.options.schedule import Schedule
from fracpde.support.values import as_array, require_choice

_CHOICES = {
    "scheme": ("extrapolated", "taylor", "implicit"),
    "weights": ("newton-gregory", "bdf"),
    "history": ("modes", "talbot", "hyperbola", "direct"),
    "iteration": ("newton", "fixed-point"),
    "solver": ("auto", "direct", "krylov", "scipy"),
}
_RANGES = {"weight_order": (1, 6), "penalty_order": (1, 2)}
_OPTIONAL_RANGES = {
    "base": (2, 100),
    "window": (1, 10_000),
    "contour_points": (2, 1000),
    "threads": (1, 1024),
}
_FREE_ON_RESUME = ("threads", "projection")
_MOST_EXPONENTS = 12
_LARGEST_EXPONENT = 20


class Exponents(NamedTuple):
    """The powers of t for which each approximation is made exact."""

    derivative: tuple[float, ...] = ()
    extrapolation: tuple[float, ...] = ()
    penalty: tuple[float, ...] = ()


@dataclass(frozen=True, kw_only=True, eq=False)
class Method:
    """Numerical choices for experts. The defaults suit rough data and need no tuning.

    The arguments are the keys of `[method]` in a case file. Those from `scheme` to `contour_points` concern
    a fixed step.

    Args:
        scheme: "extrapolated" or "taylor", which are semi-implicit, or "implicit".
        weights: The family of the convolution quadrature, "newton-gregory" or "bdf".
        weight_order: The order of that quadrature, from 1 to 6.
        penalty_order: The order of the extrapolation, 1 or 2.
        kappa: The penalty that keeps the extrapolation stable: "auto", a number, or one for each field.
        corrections: The exponents σ for which the scheme is to be exact for t^σ.
        start: "corrected", "implicit", or a function of t that gives the first values.
        history: How the past is summed: "modes", "talbot", "hyperbola" or "direct".
        iteration: How implicit steps are solved: "newton" or "fixed-point".
        base: For a contour history, the factor by which its intervals of time grow.
        window: For a contour history, the number of recent steps that are summed directly.
        contour_points: For a contour history, the number of points on each contour.
        solver: The linear solver: "auto", "direct", "krylov", or "scipy" for scipy.sparse at any size.
        threads: The most threads that a run may use. By default it may use all cores.
        projection: Whether a linear problem with a tolerance is projected onto a small basis. "auto" does
            so on large meshes.

    Example:
        >>> import fracpde as fp
        >>> method = fp.Method(scheme="implicit", corrections=[0.5, 1.0])
        >>> ode = fp.solve_ode(lambda t, y: -y, [1.0], order=0.5, end=1, steps=100, method=method)
        >>> print(ode.y[0, -1].round(3))
        0.428
    """

    scheme: str = "extrapolated"
    weights: str = "newton-gregory"
    weight_order: int = 2
    penalty_order: int = 2
    kappa: str | ArrayLike | Mapping[str, float] = "auto"
    corrections: Sequence[float] | Mapping[str, Sequence[float]] | None = None
    start: str | Callable[[float], ArrayLike | Mapping[str, ArrayLike]] | None = None
    history: str = "modes"
    iteration: str = "newton"
    base: int | None = None
    window: int | None = None
    contour_points: int | None = None
    solver: str = "auto"
    threads: int | None = None
    projection: str | bool = "auto"

    def __post_init__(self) -> None:
        for key, word in vars(self).items():
            if isinstance(word, str):  # Every text here is a choice, and choices ignore case.
                object.__setattr__(self, key, word.lower())
        for key, choices in _CHOICES.items():
            require_choice(f"method.{key}", getattr(self, key), choices)
        for key, (low, high) in (_RANGES | _OPTIONAL_RANGES).items():
            if key in _RANGES or getattr(self, key) is not None:
                _require_whole(key, getattr(self, key), low, high)
        if self.projection != "auto" and not isinstance(self.projection, bool):
            raise InputError(
                f'method.projection: {self.projection!r} cannot be used. Give "auto", false to step on the '
                "mesh, or true to try the projection on a small mesh too."
            )
        self._check_kappa()
        if self.start is not None and not callable(self.start):
            require_choice("method.start", self.start, ("corrected", "implicit"))
        if any(self.exponents):
            compatibility.check(stated_keys(self), compatibility.CORRECTIONS)
        if self.history not in ("talbot", "hyperbola"):
            compatibility.check(stated_keys(self), compatibility.NO_CONTOUR)

    @property
    def exponents(self) -> Exponents:
        """The exponents of `corrections`, for each of the three approximations."""
        given = self.corrections
        if given is None or (isinstance(given, str) and given == "none"):
            return Exponents()
        if not isinstance(given, Mapping):
            return Exponents(*[_exponents("corrections", given)] * 3)
        for key in given:
            require_choice("method.corrections", key, Exponents._fields)
        return Exponents(**{key: _exponents(f"corrections.{key}", value) for key, value in given.items()})

    @property
    def has_automatic_kappa(self) -> bool:
        """Whether the run chooses κ itself."""
        return isinstance(self.kappa, str)

    @property
    def start_kind(self) -> str:
        """How the first steps are taken: "corrected", "implicit" or "given"."""
        if self.start is None:
            return "implicit" if any(self.exponents) else "corrected"
        return self.start if isinstance(self.start, str) else "given"

    def fingerprint(self) -> dict[str, str]:
        """Describe the choices that a resumed run must not change.

        Returns:
            A text for each key.

        Example:
            >>> import fracpde as fp
            >>> fp.Method().fingerprint()["method.scheme"]
            'extrapolated'
        """
        values = {
            item.name: getattr(self, item.name) for item in fields(self) if item.name not in _FREE_ON_RESUME
        }
        values |= {"start": self.start_kind, "corrections": [list(part) for part in self.exponents]}
        if isinstance(self.kappa, Mapping):
            values["kappa"] = sorted((name, float(value)) for name, value in self.kappa.items())
        elif not self.has_automatic_kappa:
            values["kappa"] = (np.asarray(self.kappa) * 1.0).tolist()
        return {f"method.{key}": str(value) for key, value in values.items()}

    def _check_kappa(self) -> None:
        if isinstance(self.kappa, str) and self.kappa == "auto":
            return
        values = as_array(list(self.kappa.values()) if isinstance(self.kappa, Mapping) else self.kappa)
        deepest = 1 if isinstance(self.kappa, Mapping) else 2
        if values.dtype.kind not in "iufc" or values.ndim > deepest or not np.isfinite(values).all():
            raise InputError(
                f'method.kappa: {self.kappa!r} cannot be used. Give "auto", a number, '
                "one number for each field, or for an ODE system a dense matrix."
            )
        if values.ndim < 2 and (values.real < 0).any():
            raise InputError("method.kappa: a negative κ takes stability away. Give 0 or more.")


def stated_keys(method: Method) -> dict[str, str]:
    """Return what departs from the defaults, as `compatibility.check` takes it."""
    values = vars(method) | {
        "kappa": "auto" if method.has_automatic_kappa else "given",
        "corrections": any(method.exponents) or None,
        "start": "function" if callable(method.start) else method.start,
    }
    keys = ["method.corrections.derivative"] if method.exponents.derivative else []
    for item in fields(method):
        key, value = f"method.{item.name}", values[item.name]
        if value != item.default:
            keys.append(f"{key} = {str(value).lower()}")
            keys += [key] * (value != "corrected")  # That start is the default, unless there are corrections.
    return compatibility.named(keys)


def circumstances(schedule: Schedule, method: Method) -> list[str]:
    """Return the circumstances of `compatibility` that follow from the way through time."""
    if not schedule.steps:
        return [compatibility.STEADY_PROBLEM if schedule.is_steady else compatibility.TOLERANCE]
    if method.scheme != "implicit":
        return [compatibility.FIXED_STEP, compatibility.SEMI_IMPLICIT]
    return [compatibility.FIXED_STEP, *[compatibility.IMPLICIT_NEWTON] * (method.iteration == "newton")]


def _require_whole(key: str, value: object, low: int, high: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise InputError(f"method.{key}: {value!r} cannot be used. Give a whole number from {low} to {high}.")


def _exponents(key: str, given: object) -> tuple[float, ...]:
    if isinstance(given, np.ndarray):
        given = given.tolist()
    if not isinstance(given, list | tuple | range) or not all(_is_exponent(value) for value in given):
        raise InputError(
            f"method.{key}: {given!r} cannot be used. Give a list of exponents above 0 and at most "
            f"{_LARGEST_EXPONENT}, such as [0.4, 0.8] for a solution that starts like t^0.4 + t^0.8."
        )
    exponents = sorted(float(value) for value in given)
    if len(exponents) > _MOST_EXPONENTS:
        raise InputError(
            f"method.{key}: the weights for {len(exponents)} exponents cannot be computed in double "
            f"precision. Give at most {_MOST_EXPONENTS}; two or three are usually enough."
        )
    if any(math.isclose(a, b) for a, b in pairwise(exponents)):
        raise InputError(f"method.{key}: an exponent occurs twice in {exponents}. Give each one once.")
    return tuple(exponents)


def _is_exponent(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 < value <= _LARGEST_EXPONENT  # type: ignore[operator]
