"""A user's Python function, called with the arguments that it names."""

import inspect
import keyword
import math
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np

from fracpde.arrays import Array
from fracpde.errors import FracpdeError, InputError
from fracpde.expressions.operations import Values
from fracpde.expressions.tree import digest
from fracpde.support.values import as_array, items, shown, unknown

_PROBED_POINTS = 7
_SAMPLED_TIMES = np.concatenate(
    [[0.0], np.logspace(-9, -3, 24), np.logspace(-3, 4, 280), np.logspace(4, 12, 96)]
)


class PythonFunction:
    """It gets flat, read-only arrays of one length, and t and the parameters as numbers.

    Its arguments must be among the parameters and the `variables`, unless those are None.
    """

    def __init__(
        self,
        function: Callable[..., object],
        place: str,
        variables: Collection[str] | None,
        parameters: Mapping[str, float],
    ) -> None:
        self.place = place
        self._function = function
        self._parameters = parameters
        named = _named_arguments(function, place)
        arguments = [argument for argument in named if argument.default is argument.empty]
        self.defaulted = [argument.name for argument in named if argument.default is not argument.empty]
        self._positional = [_variable_name(a.name) for a in arguments if a.kind is not a.KEYWORD_ONLY]
        self._keywords = {a.name: _variable_name(a.name) for a in arguments if a.kind is a.KEYWORD_ONLY}
        self.names = [
            name for name in (*self._positional, *self._keywords.values()) if name not in parameters
        ]
        for name in self.names:
            if variables is not None and name not in variables:
                cause = f'the function has an argument "{name}", and arguments are passed by name'
                raise unknown(place, cause, name, [*variables, *parameters], "Known names")

    def __call__(self, *values: Values) -> object:
        """Return the raw result, given a value for each of `names`."""
        known = {**self._parameters, **dict(zip(self.names, values, strict=True))}
        keywords = {argument: known[name] for argument, name in self._keywords.items()}
        try:
            return self._function(*[known[name] for name in self._positional], **keywords)
        except FracpdeError:
            raise
        except Exception as error:
            raise InputError(
                f"{self.place}: the function raised {type(error).__name__}: {str(error).rstrip('.')}. "
                "It gets whole arrays, so use NumPy (np.where, np.exp) in place of `if` and `math`, "
                "and leave them unchanged."
            ) from error

    def entry(self, index: tuple[int, ...], *values: Values) -> Values:
        """Return one entry of the result (all of it for an empty index), in the shape of the arguments."""
        shapes = {value.shape for value in values if isinstance(value, np.ndarray)}
        shape = np.broadcast_shapes(*shapes) if len(shapes) > 1 else shapes.pop() if shapes else ()
        result = self(*[_flat(value, shape) for value in values])
        for position in index:
            entries = items(result)
            result = entries[position] if entries and position < len(entries) else None
        return self.checked(result, shape)

    def checked(self, result: object, shape: tuple[int, ...]) -> Values:
        array = as_array(result)
        if array.dtype.kind not in "fiub":
            found = "complex numbers" if array.dtype.kind == "c" else shown(result)
            raise InputError(f"{self.place}: the function returned {found}. Return real numbers.")
        array = array.astype(float, copy=False)
        if array.ndim == 0:
            return array[()]
        if array.size != (count := math.prod(shape)) or array.ndim > 1:
            raise InputError(
                f"{self.place}: the function returned an array of shape {array.shape} for {count} "
                "points. Return one number, or one for each point; for a vector, a list of its components."
            )
        return array.reshape(shape)[()]


def _named_arguments(function: Callable[..., object], place: str) -> list[inspect.Parameter]:
    try:
        arguments = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        arguments = None
    named = [a for a in arguments or () if a.kind not in (a.VAR_POSITIONAL, a.VAR_KEYWORD)]
    # SciPy's interpolants call their argument x, whatever it means.
    if arguments is None or (arguments and not named) or type(function).__module__.startswith("scipy."):
        raise InputError(
            f"{place}: this function does not say what it depends on. "
            "Wrap it in one that names its arguments, such as `lambda t: f(t)` or `lambda x, y: f(x, y)`."
        )
    return named


def _variable_name(argument: str) -> str:
    """`lambda_` stands for the name `lambda`, which Python keeps for itself."""
    return argument[:-1] if argument.endswith("_") and keyword.iskeyword(argument[:-1]) else argument


def _flat(value: Values, shape: tuple[int, ...]) -> Array | float:
    if not isinstance(value, np.ndarray):
        return value
    flat = (value if value.shape == shape else np.broadcast_to(value, shape)).reshape(-1)
    flat.flags.writeable = False
    return flat


def probe(function: PythonFunction, samples: Mapping[str, Array], *, strict: bool) -> tuple[int, ...]:
    """Find the shape of the function's value. Unless `strict`, it may fail at the sample arguments."""
    values = [
        np.float64(0) if name == "t" else samples[name][:_PROBED_POINTS].copy() for name in function.names
    ]
    points = (_PROBED_POINTS,) if set(function.names) - {"t"} else ()
    with np.errstate(all="ignore"):
        try:
            result = function(*values)
        except InputError:
            if strict:
                raise
            return ()
        shape: list[int] = []
        while (entries := items(result)) is not None and 1 <= len(entries) <= 3 and len(shape) < 2:
            shape.append(len(entries))
            result = entries[0]
        first = function.checked(result, points)
        if points and np.ndim(first) == 0:
            _require_pointwise(function, values, (0,) * len(shape), first)
    return tuple(shape)


def _require_pointwise(
    function: PythonFunction, values: Sequence[Values], index: tuple[int, ...], result: Values
) -> None:
    """Refuse a function that reduces its points to one number, as x[0] meant as a coordinate does."""
    try:
        with warnings.catch_warnings(action="ignore"):
            without_points = function.entry(
                index, *[v[:0] if isinstance(v, np.ndarray) else v for v in values]
            )
        if np.size(without_points) == 0 or np.array_equal(without_points, result, equal_nan=True):
            return
    except InputError as error:
        if not isinstance(error.__cause__, IndexError):
            return
    raise InputError(
        f"{function.place}: the function makes one number out of many points. Each argument holds one "
        "quantity at all points: write `lambda x, y: x * y`, not `x[0] * x[1]`, and take no sums or means."
    )


def sampled_digest(function: PythonFunction, index: tuple[int, ...], samples: Mapping[str, Array]) -> str:
    """Hash the function's values at fixed arguments, to ten digits, since its code cannot be compared."""
    parts = []
    for t in _SAMPLED_TIMES if "t" in function.names else _SAMPLED_TIMES[:1]:
        try:
            with np.errstate(all="ignore"):
                result = function.entry(
                    index, *[t if name == "t" else samples[name] for name in function.names]
                )
                fraction, exponent = np.frexp(np.nan_to_num(result))
            parts.append((np.round(fraction, 10) + 0.0).tobytes() + exponent.tobytes())
        except FracpdeError:
            parts.append(b"undefined")
    return digest(*parts)
