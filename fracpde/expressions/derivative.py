"""Exact derivatives of expression trees. At a switch they are those of the branch that holds there."""

from fracpde.expressions import special, tree
from fracpde.expressions.operations import COMPARISONS, PRODUCT, SUM, WHERE, Operation
from fracpde.expressions.parser import parse
from fracpde.expressions.tree import ONE, ZERO, Node

_PIECEWISE_CONSTANT = ("sign", "floor", "ceil", "//", "number")
_PARTIALS: dict[str, tuple[str | None, ...]] = {
    "inverse": ("-1/a^2",),
    "**": ("b*a^(b - 1)", "where(a == 0, 0, a^b*log(a))"),
    "mod": ("1", "-(a//b)"),
    "abs": ("sign(a)",),
    "heaviside": ("0", "a == 0"),
    "sqrt": ("0.5/sqrt(a)",),
    "cbrt": ("1/(3*cbrt(a)^2)",),
    "exp": ("exp(a)",),
    "expm1": ("exp(a)",),
    "log": ("1/a",),
    "log1p": ("1/(1 + a)",),
    "log2": ("1/(a*log(2))",),
    "log10": ("1/(a*log(10))",),
    "sin": ("cos(a)",),
    "cos": ("-sin(a)",),
    "tan": ("1 + tan(a)^2",),
    "asin": ("1/sqrt(1 - a^2)",),
    "acos": ("-1/sqrt(1 - a^2)",),
    "atan": ("1/(1 + a^2)",),
    "atan2": ("b/(a^2 + b^2)", "-a/(a^2 + b^2)"),
    "sinh": ("cosh(a)",),
    "cosh": ("sinh(a)",),
    "tanh": ("1/cosh(a)^2",),
    "asinh": ("1/hypot(1, a)",),
    "acosh": ("1/sqrt(a^2 - 1)",),
    "atanh": ("1/(1 - a^2)",),
    "erf": ("2/sqrt(pi)*exp(-a^2)",),
    "erfc": ("-2/sqrt(pi)*exp(-a^2)",),
    "erfcx": ("2*a*erfcx(a) - 2/sqrt(pi)",),
    "j0": ("-j1(a)",),
    "j1": ("where(a == 0, 0.5, j0(a) - j1(a)/a)",),
    "mittag_leffler": (
        "(mittag_leffler(a, b, b + c - 1) - (c - 1)*mittag_leffler(a, b, b + c))/b",
        None,
        None,
    ),
}
"""The partial derivatives of each operation, whose arguments are a, b and c. None has no closed form."""


def derivative(root: Node, name: str) -> Node | None:
    """Differentiate a tree.

    Args:
        root: The tree.
        name: The variable.

    Returns:
        The tree of the derivative, or None if the variable enters a Python function, a table or a
        parameter of the Mittag-Leffler function. Like 0.5/sqrt(u), it need not be finite everywhere.

    Example:
        >>> derivative(parse("3*u + x", ""), "u").value
        3.0
    """

    def is_flat(node: Node) -> bool:
        operation = node.operation.name if node.operation else ""
        return name not in node.names or node.is_truth or operation in _PIECEWISE_CONSTANT

    done: dict[Node, Node] = {}
    for node in tree.walk(root, stop=is_flat):
        if is_flat(node) or node.operation is None:
            done[node] = ZERO if is_flat(node) else ONE
            continue
        result = _chain_rule(node, node.operation, [done[argument] for argument in node.arguments])
        if result is None or result == tree.NOT_FINITE:
            return None
        done[node] = result
    return done[root]


def _chain_rule(node: Node, operation: Operation, slopes: list[Node]) -> Node | None:
    arguments = node.arguments
    if all(slope == ZERO for slope in slopes):
        return ZERO
    if operation is SUM:
        return tree.total(slopes)
    if operation is WHERE:
        return tree.apply(WHERE, arguments[0], *slopes[1:])
    if operation.name in ("min", "max", "clip"):
        result = slopes[-1]
        for argument, slope in zip(arguments[-2::-1], slopes[-2::-1], strict=True):
            result = tree.apply(WHERE, tree.apply(COMPARISONS["=="], node, argument), slope, result)
        return result
    terms = []
    for k, slope in enumerate(slopes):
        if slope != ZERO:
            if (partial := _partial(node, operation, k)) is None:
                return None
            terms.append(tree.product([partial, slope]))
    return tree.total(terms)


def _partial(node: Node, operation: Operation, k: int) -> Node | None:
    arguments = node.arguments
    if operation is PRODUCT:
        return tree.product(arguments[:k] + arguments[k + 1 :])
    if operation.name == "hypot":
        return tree.apply(WHERE, node, tree.product([arguments[k], tree.inverse(node)]), ZERO)
    if operation.name == "gamma":
        return tree.product([node, tree.apply(_DIGAMMA, *arguments)])
    if operation.name == "**" and arguments[1] == ZERO:
        return ZERO
    if operation.name not in _PARTIALS or (text := _PARTIALS[operation.name][k]) is None:
        return None
    return tree.substitute(parse(text, "derivative"), dict(zip("abc", arguments, strict=False)))


_DIGAMMA = Operation("digamma", special.from_scipy("digamma"))
