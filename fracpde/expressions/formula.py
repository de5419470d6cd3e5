"""The one form of every number, expression, Python function, table and mesh array in a problem."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from fracpde.expressions import evaluation, tree
from fracpde.expressions.derivative import derivative
from fracpde.expressions.operations import Values
from fracpde.expressions.separation import Separator
from fracpde.expressions.table import Table
from fracpde.expressions.tree import Node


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
        return (
            None if terms is None else [(self.with_node(time), self.with_node(rest)) for time, rest in terms]
        )

    @property
    def is_opaque(self) -> bool:
        """Whether it calls a Python function, which can be evaluated but not analysed."""
        return any(
            node.operation and node.operation.name.startswith("function") for node in tree.walk(self.node)
        )

    def derivative(self, name: str) -> "Formula | None":
        """Return the exact derivative by a variable, or None if that enters a Python function."""
        node = derivative(self.node, name)
        return None if node is None else self.with_node(node)

    def require_times(self, end: float) -> None:
        if self.table:
            self.table.require_times(end, self.place)

    def fingerprint(self) -> str:
        return self.node.key if self.constant is not None else tree.digest(self.node.key, self.contents())

    def with_node(self, node: Node) -> "Formula":
        """Return the formula of a tree that is made from this one, with only the data that it reads."""
        arrays = {name: array for name, array in self.arrays.items() if name in node.names}
        return Formula(self.place, node, arrays, self.table if "t" in node.names else None, self.contents)
