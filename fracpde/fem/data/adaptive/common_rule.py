"""The adaptive rule on a mesh that ranks share.

Its random points depend on all the elements that it halves. So every rank makes the rule for those of the
whole mesh, which are few, and keeps its own part. The result is then that of one process.
"""

from dataclasses import replace

import numpy as np

from fracpde import ranks
from fracpde.arrays import Array, Indices
from fracpde.fem.data.adaptive.integrand import Integrand
from fracpde.fem.data.adaptive.quadrature import AdaptiveRule, adaptive_rule
from fracpde.fem.space import Elements, Space
from fracpde.mesh.mesh import Mesh
from fracpde.mesh.part import MeshPart

_MOST_SUSPECTS, _MOST_OTHERS = 2**18, 2**20


def common_rule(integrand: Integrand, suspects: Indices, t: float = 0.0) -> AdaptiveRule | None:
    """Like `adaptive_rule`. With very many suspects, or with arrays, each rank makes a rule of its own."""
    elements, mesh = integrand.elements.geometry(), integrand.elements.space.mesh
    if not isinstance(mesh, MeshPart) or integrand.formula.arrays:
        return adaptive_rule(integrand, suspects, t)
    is_own = elements.space.owned[elements.nodes[:, 0]] > 0
    own, others = suspects[is_own[suspects]], np.setdiff1d(np.flatnonzero(is_own), suspects)
    count, rest = ranks.total(np.array([len(own), len(others)]))
    if not 0 < count <= _MOST_SUSPECTS:
        return adaptive_rule(integrand, suspects, t)
    stride = 1 + rest // _MOST_OTHERS
    others = others[::stride]
    parts = (
        mesh.cell_numbers[elements.owners[own]],
        mesh.points[elements.nodes[own]],
        integrand.at_centres(t)[others],
        stride * integrand.volumes[others],
    )
    numbers, nodes, values, volumes = map(np.concatenate, zip(*ranks.gathered(parts), strict=True))
    nodes = nodes[np.lexsort((_keys(nodes), numbers))]
    whole = Integrand(integrand.formula, _apart(elements, nodes))
    rule = adaptive_rule(whole, np.arange(count), t, (values, volumes))
    return rule and _restricted(rule, _keys(nodes)[rule.elements], elements)


def _apart(like: Elements, nodes: Array) -> Elements:
    """Return elements with these coordinates, of shape (elements, nodes, 3), as the cells of a new mesh."""
    cells = np.arange(nodes.size // 3).reshape(nodes.shape[:2])
    mesh = Mesh(nodes.reshape(-1, 3), like.kind.name, cells)
    return Space(mesh, like.space.curved, like.space.radial_power).cells()


def _keys(nodes: Array) -> Array:
    """Return a hash of each element's coordinates, which is the same on every rank."""
    keys = np.zeros(len(nodes), np.uint64)
    for bits in np.ascontiguousarray(nodes).reshape(len(nodes), -1).view(np.uint64).T:
        keys = (keys ^ bits) * np.uint64(0x9E3779B97F4A7C15)
        keys ^= keys >> np.uint64(32)
    return keys


def _restricted(rule: AdaptiveRule, keys: Array, elements: Elements) -> AdaptiveRule | None:
    batches = (_keys(elements.space.mesh.points[batch.nodes]) for batch in elements.batches(1))
    _, here, there = np.intersect1d(np.concatenate(list(batches)), keys, return_indices=True)
    if not len(here):
        return None
    there = there[np.argsort(here)]
    position = np.full(len(keys), -1)
    position[there] = np.arange(len(there))
    points = position[rule.owner] >= 0
    return replace(
        rule,
        elements=np.sort(here),
        baseline=rule.baseline[there],
        owner=position[rule.owner[points]],
        X=rule.X[:, points],
        weights=rule.weights[points],
        values=rule.values[points],
        uncertainty=rule.uncertainty * (position[rule.hardest] >= 0),
        hardest=max(int(position[rule.hardest]), 0),
    )
