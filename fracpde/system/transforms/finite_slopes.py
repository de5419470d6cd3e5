"""Gives a sink such as  −k √u  a finite slope where its field has all but run out.

Newton's iteration cycles around the infinite slope at zero, at every node ahead of a front. So below a width
that is far within the tolerance, the reaction follows its chord from zero. That line goes on below zero,
where it returns an undershoot. It changes the field by less than the width.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fracpde import ranks
from fracpde.arrays import Array
from fracpde.errors import FracpdeError
from fracpde.system.admissible_range import AdmissibleRange
from fracpde.system.equation import System
from fracpde.system.terms import Reaction, nodes_of

_SHARE_OF_TOLERANCE = 0.1
# The chords of u^p over these shares of the field's size differ by 1e4^(1 − p). This finds p below 0.9.
_CHORDS, _LEAST_RATIO = (1e-12, 1e-8), 2.5


class FiniteSlopes:
    """`system` is the given one until `follow` has set the widths."""

    def __init__(self, system: System, admissible: Callable[[], AdmissibleRange], end: float) -> None:
        self._given, self._widths = system, np.zeros(len(system.equations))
        self._fields = [
            row
            for row, equation in enumerate(system.equations)
            if system.is_on_mesh
            and any(_steepness(system, each, row, end) < 0 for each in equation.reactions)
            and admissible().keeps_sign(row)
        ]
        self.system = system
        if self._fields:
            equations = [
                replace(e, reactions=tuple(self._smoothed(each, end) for each in e.reactions))
                for e in system.equations
            ]
            self.system = replace(system, equations=tuple(equations))

    def follow(self, state: Array, tolerance: float) -> None:
        """Fit the widths to the sizes of the fields, by factors of 4, so that the equations seldom change."""
        if self._fields:
            widths = (
                _SHARE_OF_TOLERANCE * tolerance * self._given.blocks.norms(self._given.field_values(state))
            )
            self._widths[:] = np.where(widths > 1e-200, 4 ** np.floor(np.log2(widths + 1e-300) / 2), 0)

    def _smoothed(self, reaction: Reaction, end: float) -> Reaction:
        for row in [row for row in self._fields if _steepness(self._given, reaction, row, end)]:
            reaction = _with_chord(reaction, row, self._widths)
        return reaction


@np.errstate(all="ignore")
def _steepness(system: System, reaction: Reaction, row: int, t: float) -> int:
    """Return the sign of the reaction's slope by this field at zero if it is infinite, or else 0."""
    if row not in reaction.reads:
        return 0
    sizes = system.blocks.norms(system.with_prescribed(system.initial_state(), t))
    sizes[sizes == 0] = 1
    state = np.repeat(0.37 * sizes[:, None], system.nodes, axis=1)[:, nodes_of(reaction.support)]
    values = []
    try:
        with ranks.together():
            for share in (0, *_CHORDS):
                state[row] = share * sizes[row]
                values.append(reaction.evaluate(state, t))
    except FracpdeError:  # A user's function need not be defined there.
        return 0
    short, long = ((each - values[0]) / share for each, share in zip(values[1:], _CHORDS, strict=True))
    is_steep = (np.abs(short) > _LEAST_RATIO * np.abs(long)) & (
        np.abs(short) * _CHORDS[0] > 1e-14 * np.abs(values[0])
    )
    return 1 if ranks.anywhere((is_steep & (short > 0)).any()) else -int(ranks.anywhere(is_steep.any()))


def _with_chord(reaction: Reaction, row: int, widths: Array) -> Reaction:
    def at_ends(
        function: Callable[[Array, float], Array], state: Array, t: float
    ) -> tuple[Array, Array, Array]:
        """Return the function at no less than the width, and at zero, and the way between the two."""
        raised, emptied = state.copy(), state.copy()
        raised[row], emptied[row] = np.maximum(state[row], widths[row]), 0
        return function(raised, t), function(emptied, t), np.minimum(state[row] / widths[row], 1)

    def evaluate(state: Array, t: float) -> Array:
        if not widths[row]:
            return reaction.evaluate(state, t)
        above, at_zero, way = at_ends(reaction.evaluate, state, t)
        return np.where(way < 1, at_zero + way * (above - at_zero), above)

    def derivatives(state: Array, t: float) -> Array:
        assert reaction.derivatives
        if not widths[row]:
            return reaction.derivatives(state, t)
        above, at_zero, way = at_ends(reaction.derivatives, state, t)
        slopes, values = at_zero + way * (above - at_zero), at_ends(reaction.evaluate, state, t)
        slopes[reaction.reads.index(row)] = (values[0] - values[1]) / widths[row]
        return np.where(way < 1, slopes, above)

    return replace(reaction, evaluate=evaluate, derivatives=derivatives if reaction.derivatives else None)
