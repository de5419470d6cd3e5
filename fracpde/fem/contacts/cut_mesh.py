"""The mesh, cut along every interface of any field, and what each field does at each joint."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.errors import InputError
from fracpde.mesh.joints import Joints, carried_over, cut, periodic_joints, shared_facets
from fracpde.mesh.mesh import Mesh
from fracpde.mesh.topology import connected_parts, mask_of
from fracpde.model.problem import Problem
from fracpde.model.resolved import InterfaceModel

_RADIUS_MISMATCH = 1e-6


class Membrane(NamedTuple):
    """An interface on the mesh. The first side of each joint lies in its first region."""

    interface: InterfaceModel
    joints: Joints


@dataclass(frozen=True, eq=False)
class CutMesh:
    """All fields share the nodes of `mesh`. One that has no interface at a joint is continuous across it."""

    mesh: Mesh
    joints: Joints | None
    membranes: dict[str, list[Membrane]]
    continuous: dict[str, Joints]

    @classmethod
    def of(cls, problem: Problem) -> "CutMesh":
        mesh, models = problem.mesh.with_degree(problem.degree), problem.models
        interfaces = [interface for model in models.values() for interface in model.interfaces]
        parts = [_periodic(problem, mesh, number) for number in range(len(problem.periodic))]
        if not (parts or interfaces):
            return cls(mesh, None, {name: [] for name in models}, {})
        if interfaces:
            near = np.any([_near(mesh, interface) for interface in interfaces], axis=0)
            shared = shared_facets(mesh, np.flatnonzero(near))
            is_cut = np.any([_sides(mesh, shared, interface) for interface in interfaces], axis=(0, 1))
            whole, mesh = mesh, cut(mesh, shared, is_cut)
            parts.append(shared.chosen(is_cut))
            parts = [Joints(*(carried_over(whole, mesh.cells, side) for side in part)) for part in parts]
        joints = Joints.joined(parts)
        membranes: dict[str, list[Membrane]] = {}
        continuous = {}
        for name, model in models.items():
            membranes[name], is_continuous = [], np.ones(len(joints.first), dtype=bool)
            for interface in model.interfaces:
                forward, backward = _sides(mesh, joints, interface)
                if not (forward | backward).any():
                    raise InputError(
                        f"{interface.place}.between: these regions share no facet. If they touch in the "
                        "drawing, mesh them together so that they share their nodes: in Gmsh, with "
                        "BooleanFragments or Coherence."
                    )
                own = Joints.joined([joints.chosen(forward), joints.chosen(backward).swapped()])
                membranes[name].append(Membrane(interface, own))
                is_continuous &= ~(forward | backward)
            continuous[name] = joints.chosen(is_continuous)
        return cls(mesh, joints, membranes, continuous)

    def joined_nodes(self, size: int) -> Indices:
        """Return a number for each of so many nodes, which those that touch have in common."""
        if not self.joints:
            return np.arange(size)
        return connected_parts(self.joints.first.nodes.ravel(), self.joints.second.nodes.ravel(), size)[1]


def _periodic(problem: Problem, mesh: Mesh, number: int) -> Joints:
    place = f"mesh.periodic[{number}]"
    joints = periodic_joints(mesh, *problem.periodic[number], place)
    first, second = (mesh.points[side.nodes, 0] for side in joints)
    if problem.radial_power and np.abs(first - second).max() > _RADIUS_MISMATCH * mesh.points[:, 0].max():
        raise InputError(
            f"{place}: x is the radius, and sides at different radii differ in area. "
            "Only sides that are shifted along the axis can be periodic."
        )
    return joints


def _near(mesh: Mesh, interface: InterfaceModel) -> Array:
    """Tell which cells have a node that belongs to both regions."""
    first, second = (mask_of(mesh.cells[cells], len(mesh.points)) for cells in interface.regions)
    return np.asarray((first & second)[mesh.cells].any(axis=1))


def _sides(mesh: Mesh, joints: Joints, interface: InterfaceModel) -> tuple[Array, Array]:
    """Tell which joints lead from the first region to the second, and which the other way."""
    first, second = (mask_of(cells, len(mesh.cells)) for cells in interface.regions)
    one, other = joints.first.owners, joints.second.owners
    return first[one] & second[other], second[one] & first[other]
