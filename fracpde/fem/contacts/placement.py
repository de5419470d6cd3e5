"""What joints and compartments mean for the boundary conditions, and for the graph of the matrices."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from fracpde import ranks
from fracpde.arrays import Indices, Matrix
from fracpde.errors import InputError, warn
from fracpde.fem.basis import Basis, at_centres
from fracpde.fem.boundary import Patch, Surface
from fracpde.fem.contacts.cut_mesh import CutMesh
from fracpde.fem.contacts.ties import Placed
from fracpde.fem.space import Elements, Space
from fracpde.mesh.topology import first_equal, mask_of
from fracpde.model import compatibility
from fracpde.model.contacts import host_of
from fracpde.model.problem import Problem
from fracpde.model.resolved import Coefficient, FieldModel
from fracpde.model.withdrawals import WITHDRAWN
from fracpde.system.components import SingleNode

_TRACE, _LEAST_TRACE, _ON_A_FACET, _INSET = 1e-3, 1e-13, 1e-11, 1e-9


def place_compartments(problem: Problem, nodes: int) -> dict[str, Placed]:
    """Give each compartment a node after those of the mesh. What is withdrawn from one goes to another."""
    pairs = [(model, host_of(name, problem.models)) for name, model in problem.compartments.items()]
    for model, host in [pair for pair in pairs if "withdrawals" in pair[0].settings]:
        empty: dict[str, Coefficient] = dict.fromkeys(model.coefficients, ())
        pairs.append(
            (replace(model, name=model.name + WITHDRAWN, coefficients=empty, settings={"volume": 1.0}), host)
        )
    for name, model in problem.models.items():
        if model.has_flux_memory and any(entry.kind == "outflow" for entry in model.boundary.values()):
            if ranks.is_shared():
                compatibility.check({"outflow of a flux with memory": f"fields.{name}"}, compatibility.RANKS)
            # The flux through each boundary has a node without a host, and all fields share these.
            row = replace(model, coefficients={"initial": ()}, settings={"volume": 1.0})
            pairs += [(replace(row, name=f":{k}"), "") for k in range(len(problem.mesh.boundaries) + 1)]
            break
    return {model.name: Placed(model, host, nodes + number) for number, (model, host) in enumerate(pairs)}


def hosted(
    space: Space, model: FieldModel, compartments: Mapping[str, Placed], mass: Matrix
) -> dict[str, SingleNode]:
    """Return the compartments that are nodes of this field.

    One that touches the field counts as empty until it has a thousandth of what it would hold at rest. One
    that is fed by such a compartment is allowed another thousandth, since its rate of transfer may be low.
    That ends after a few links, or each further one of a chain would ask for steps of its own at the start.
    """
    own = {name: placed.model for name, placed in compartments.items() if placed.host == model.name}
    volumes, shares = {name: each.settings["volume"] for name, each in own.items()}, dict.fromkeys(own, 0.0)
    for entry in model.boundary.values():
        if (name := entry.compartment or "") in own:
            shares[name] = _TRACE / (volumes[name] / mass.sum() + 1 / entry.partition)
    feeders = {name: each.reads.intersection(own) for name, each in own.items()}
    for name in [*own] * len(own):
        if not shares[name] and (amount := max((shares[k] * volumes[k] for k in feeders[name]), default=0)):
            least = _LEAST_TRACE * min(mass.sum(), max(volumes.values()))
            shares[name] = max(_TRACE * amount, min(amount, least)) / volumes[name]
    for name in (name for name in own if name + WITHDRAWN in own):
        shares[name + WITHDRAWN] = (shares[name] or _TRACE) * volumes[name]
    unknowns = space.unknown_of_node
    return {name: SingleNode(int(unknowns[compartments[name].node]), shares[name]) for name in own}


def require_one_side(cut: CutMesh, surface: Surface, model: FieldModel) -> None:
    """Refuse a condition on facets where the field has two values."""
    for interface, joints in cut.membranes[model.name]:
        doubled = np.concatenate([side.nodes for side in joints])
        for name in (name for name in model.boundary if name in surface.named):
            nodes = surface.facets.nodes[surface.named[name]]
            if (first_equal(np.concatenate([doubled, nodes]))[len(doubled) :] < len(doubled)).any():
                raise InputError(
                    f"fields.{model.name}.boundary.{name}: this boundary lies on {interface.place}, where "
                    "the field has two values, so it is unclear which one the condition concerns. Remove "
                    "one of the two entries."
                )


def on_own_side(cut: CutMesh, field: str, around: Elements, nodes: Indices | None = None) -> Basis:
    """Return the nodes of these elements as points. Those where the field jumps lie just inside an element.

    Data that jump there too, such as where(x < 0.5, 1, 2), are then read on the right side.
    """
    vertices = around.vertices(nodes)
    points, space = at_centres(vertices), around.space
    if sides := [side.nodes.ravel() for _, joints in cut.membranes[field] for side in joints]:
        inward = np.zeros_like(space.coordinates)
        corners = space.coordinates[:, around.nodes]
        inward[:, around.nodes] = corners.mean(axis=2, keepdims=True) - corners
        inward[:, ~mask_of(np.concatenate(sides), space.size)] = 0
        points.x = points.x + _INSET * inward[:, None, vertices.nodes[:, 0]]
    return points


def warn_if_on_jump(cut: CutMesh, point: Basis, place: str, fields: Iterable[str]) -> None:
    """Warn if a probe or a well lies where one of these fields has two values."""
    nodes = point.elements.nodes[0, np.abs(point.values[:, 0]) > _ON_A_FACET]
    for interface, joints in (membrane for name in fields for membrane in cut.membranes[name]):
        for side, ordinal in zip(joints, ("first", "second"), strict=True):
            if (np.isin(side.nodes, nodes).sum(axis=1) == len(nodes)).any():
                warn(
                    f"{place}: the point lies on {interface.place}, where the field has two values. It is "
                    f"taken on the {ordinal} side. Move it a little to the side that you mean."
                )
                return


def with_contacts(
    graph: Matrix,
    cut: CutMesh,
    surface: Surface,
    patches: Iterable[Patch],
    compartments: Mapping[str, Placed],
) -> Matrix:
    """Add to the graph of the cells all pairs that ties, membranes and compartments may couple."""
    size = graph.shape[0]
    groups = csr_array((np.ones(size), (np.arange(size), cut.joined_nodes(size))))
    graph = csr_array(groups @ (groups.T @ graph @ groups) @ groups.T)
    rows, columns = [], []
    for patch in patches:
        for name in compartments.keys() & {patch.condition.compartment, *patch.condition.data.names}:
            touching = np.zeros(size)
            touching[surface.facets.nodes[patch.facets]] = 1
            columns.append(np.flatnonzero(graph @ touching))
            rows.append(np.full(len(columns[-1]), compartments[str(name)].node))
    nodes = [placed.node for placed in compartments.values()]
    rows.append(np.repeat(nodes, len(nodes)).astype(np.intp))
    columns.append(np.tile(nodes, len(nodes)).astype(np.intp))
    places = np.concatenate(rows), np.concatenate(columns)
    added = csr_array((np.ones(len(places[0])), places), shape=graph.shape)
    return csr_array(graph + added + added.T)
