"""Transport by flows that change with time or with the fields."""

from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache
from typing import TypeVar

import numpy as np

from fracpde import ranks
from fracpde.arrays import Array, Matrix
from fracpde.expressions.formula import Formula
from fracpde.fem.data.evaluator import Evaluator
from fracpde.fem.domain import Domain
from fracpde.fem.observables.balance import Balance
from fracpde.fem.transport.interface import Exchange, Flow
from fracpde.fem.transport.operator import Assembled, TransportOperator
from fracpde.fem.transport.peclet import warn_if_unresolved
from fracpde.fem.transport.water_table import HeadStorage
from fracpde.pointdata.upwinding import Upwinding
from fracpde.system.terms import NonlinearStorage

Key = TypeVar("Key")
Value = TypeVar("Value")

_STAGES = 3
"""So many matrices are kept, because an iteration of Radau's method returns to each of its stages."""


class ChangingTransport:
    """A `system.NonlinearTerm`: the operator's matrix times the field, less what the inlets bring."""

    def __init__(
        self,
        domain: Domain,
        name: str,
        flows: list[Flow],
        operator: TransportOperator,
        storage: NonlinearStorage | None,
    ) -> None:
        self._domain, self._name, self._key, self._operator = domain, name, flows[0].key, operator
        self._rows = {other: row for row, other in enumerate(domain.models)}
        self._row = self._rows[name]
        self._flow_reads = sorted({self._rows[other] for flow in flows for other in flow.reads})
        self.reads = tuple(sorted({self._row, *self._flow_reads}))
        self._openings = [opening for flow in flows for opening in flow.openings]
        self._incoming = {
            opening: [(inlet.entries, Evaluator.of(inlet.incoming, inlet.points)) for inlet in opening.inlets]
            for opening in self._openings
        }
        self._storage = storage if isinstance(storage, HeadStorage) and storage.reads else None
        column = f"{domain.models[name].carrier}.storage"
        self._stored_water = [each for each in self._openings if str(each.place) == column]
        self._recent: dict[float, tuple[Array, Assembled]] = {}
        self._final: dict[tuple[float, ...], Assembled] = {}
        """By the values of the data, so that those which switch cost what their distinct values cost."""
        self._amplitudes = _amplitudes(formula for flow in flows for formula in flow.formulas())
        operator.assemble(domain.initial, 0.0)  # Bad data are refused before the run.

    def residual(self, state: Array, t: float) -> Array:
        assembled = self._assembled(state, t)
        result = assembled.matrix @ state[self._row]
        for exchange in assembled.exchanges:
            if exchange.opening.inlets or self._storage:
                result -= exchange.opening.to_nodes(self._brought(exchange, state, t), len(result))
        return result

    def jacobian(self, state: Array, t: float) -> Mapping[int, Matrix]:
        """The flow is held fixed, as in Picard's iteration."""
        return {self._row: self._assembled(state, t).matrix}

    def matrix(self, state: Array, t: float) -> Matrix:
        return self._assembled(state, t).matrix

    def upwinding(self, state: Array, t: float) -> Upwinding | None:
        return self._assembled(state, t).upwinding

    def inflows(self, balance: Balance, *, warns: bool) -> Callable[[Array, float], Array]:
        """Return the function from an accepted state and its time to the flows' share of each column.

        If it `warns`, it also reports the first state whose flow is too fast for the mesh.
        """
        columns = {opening: opening.to_columns(balance) * opening.owned for opening in self._openings}
        model, space = self._domain.models[self._name], self._domain.space

        def inflows(state: Array, t: float) -> Array:
            nonlocal warns
            assembled, result = self._assembled(state, t), np.zeros(len(balance.names))
            warns = warns and not warn_if_unresolved(assembled.peclet, model, self._key, space)
            for exchange in assembled.exchanges:
                opening, water, entering = exchange
                local = (water - entering) * state[self._row][opening.unknowns.ravel()]
                result += columns[opening] @ (local + self._brought(exchange, state, t))
            return result

        return inflows

    def _brought(self, exchange: Exchange, state: Array, t: float) -> Array:
        if self._storage and exchange.opening in self._stored_water:
            # What the field's own storage takes up with the head's water has not left it.
            return -exchange.water * self._storage.retained(state)
        amounts = np.zeros_like(exchange.entering)
        for entries, incoming in self._incoming[exchange.opening]:
            amounts[entries] = exchange.entering[entries] * incoming({}, t).ravel()
        return amounts

    def _assembled(self, state: Array, t: float) -> Assembled:
        if ranks.everywhere((key := self._amplitudes(t)) in self._final):
            return self._final[key]
        read = state[self._flow_reads]
        if ranks.everywhere(t in self._recent and np.array_equal(self._recent[t][0], read)):
            return self._recent[t][1]
        unknowns = self._domain.space.unknown_of_node
        fields = {name: state[row][unknowns] for name, row in self._rows.items()}
        if (assembled := self._operator.assemble(fields, t)).is_final:
            self._recent.clear()
            _keep(self._final, key, assembled)
        else:
            _keep(self._recent, t, (read, assembled))
        return assembled


def _keep(kept: dict[Key, Value], key: Key, value: Value) -> None:
    kept.pop(key, None)
    if len(kept) == _STAGES:
        del kept[next(iter(kept))]
    kept[key] = value


def _amplitudes(formulas: Iterable[Formula]) -> Callable[[float], tuple[float, ...]]:
    """Return the function from t to numbers that are equal at two times only if all the formulas are."""
    sums = [formula.separate() for formula in formulas if "t" in formula.names]
    factors = [in_time.bind({}) for terms in sums for in_time, _ in terms or ()]

    @lru_cache(4 * _STAGES)
    @np.errstate(all="ignore")
    def amplitudes(t: float) -> tuple[float, ...]:
        if None in sums:
            return (t,)
        return tuple(np.asarray(factor({"t": np.float64(t)}), float).item() for factor in factors)

    return amplitudes
