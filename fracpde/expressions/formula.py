"""The one form of every number, expression, Python function, table and mesh array in a problem."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations

from fracpde.expressions import evaluation, tree
from fracpde.expressions.derivative import derivative
from fracpde.expressions.operations import COMPARISONS, INVERSE, PRODUCT, SUM, Values
from fracpde.expressions.separation import Separator
from fracpde.expressions.table import Table
from fracpde.expressions.tree import Node

_BEND_WHERE_ARGUMENTS_MEET = {*COMPARISONS, "min", "max", "clip"}
_BEND_AT_ZERO = {"abs", "sign", "heaviside"}


@dataclass(frozen=True, eq=False)
class Formula:
    """A scalar function of position, time, fields and mesh arrays. Parameters are already substituted."""

    place: str
    node: Node
    arrays: Mapping[str, tuple[str, int | None]] = field(default_factory=dict)
    """For each name that is a mesh array: its name in the mesh, and the column of `array.reshape(n, -1)`."""
    table: Table | None = None
    contents: Callable[[], str] = str
    """A digest of what the tree does not show: the values of a Python function or of mesh arrays."""

    @classmethod
    def of_number(cls, value: float, place: str) -> "Formula":
        return cls(place, tree.constant(value))

    @property
    def names(self) -> frozenset[str]:
        return self.node.names

    @property
    def constant(self) -> float | None:
        return self.node.value

    def bind(self, fixed: Mapping[str, Values]) -> Callable[[Mapping[str, Values]], Values]:
        """Evaluate once all that depends on `fixed` alone, and return a function of the other names.

        Its results may be scalars, may alias its inputs, and need not be finite. Use `np.errstate`.
        """
        return evaluation.bind(self.node, {name: fixed[name] for name in self.names if name in fixed})

    def separate(self) -> list[tuple["Formula", "Formula"]] | None:
        """Split it into a short sum of products (formula of t alone, formula without t), if possible."""
        terms = Separator()(self.node)
        return None if terms is None else [(self._part(time), self._part(rest)) for time, rest in terms]

    @property
    def is_opaque(self) -> bool:
        """Whether it calls a Python function, which can be evaluated but not analysed."""
        return any(
            node.operation and node.operation.name.startswith("function") for node in tree.walk(self.node)
        )

    def derivative(self, name: str) -> "Formula | None":
        """Return the exact derivative by a variable, or None if that enters a Python function."""
        node = derivative(self.node, name)
        return None if node is None else self._part(node)

    @cached_property
    def breakpoints(self) -> tuple[float, ...]:
        """The times at which it is known to jump or bend."""
        times = set(self.table.times.tolist()) if self.table else set()
        for node in tree.walk(self.node):
            name = node.operation.name if node.operation and "t" in node.names else ""
            if name in _BEND_AT_ZERO:
                times.add(_meeting_time(node.arguments[0], tree.ZERO))
            elif name in _BEND_WHERE_ARGUMENTS_MEET:
                times.update(_meeting_time(*pair) for pair in combinations(node.arguments[:32], 2))
        return tuple(sorted(times - {None}))

    def require_times(self, end: float) -> None:
        if self.table:
            self.table.require_times(end, self.place)

    def fingerprint(self) -> str:
        return self.node.key if self.constant is not None else tree.digest(self.node.key, self.contents())

    def _part(self, node: Node) -> "Formula":
        arrays = {name: array for name, array in self.arrays.items() if name in node.names}
        return Formula(self.place, node, arrays, self.table if "t" in node.names else None, self.contents)


def _meeting_time(left: Node, right: Node) -> float | None:
    """Find when two expressions are equal, if their difference is linear in t and reads nothing else."""
    difference = tree.total([left, tree.product([tree.MINUS_ONE, right])])
    if difference.names != {"t"}:
        return None
    for node in tree.walk(difference):
        varying = sum(bool(argument.names) for argument in node.arguments)
        if varying and node.operation is not SUM and (node.operation is not PRODUCT or varying > 1):
            return None
    # The slope is taken without the constant terms, which could swamp it.
    slopes: dict[Node, Node] = {}
    for node in tree.walk(difference):
        if node.operation is SUM:
            slopes[node] = tree.total(slopes[term] for term in node.arguments if term.names)
        elif node.operation is PRODUCT:
            slopes[node] = tree.product(slopes[factor] for factor in node.arguments)
        else:
            slopes[node] = tree.ONE if node.names and node.operation is not INVERSE else node
    at_zero = tree.substitute(difference, {"t": tree.ZERO})
    time = tree.product([tree.MINUS_ONE, at_zero, tree.inverse(slopes[difference])])
    return None if time == tree.NOT_FINITE else time.value
