"""The matrices of advection and dispersion between cells, for the left side.

At a face with the normal n, each of its two cells splits  area · Dn  into a part along the line between the
centres and parts across it, and so gives the dispersive flux

    conductance · (c_face − c) + Σ weights · derivatives across the line.

Equating the two removes c_face. This is the idea of MODFLOW's XT3D (Provost, Langevin and Hughes, 2017).
"""

import numpy as np
from scipy.sparse import csr_array, diags_array

from fracpde.arrays import Array, Matrix
from fracpde.modflow.flow import DRY, Flow, passing_water
from fracpde.modflow.geometry import NEGLIGIBLE, Derivatives, Geometry

_LEAST_CONDUCTANCE = 0.1
"""Where a skew face would leave less than this share of nᵀDn, the gradient at the centre serves instead."""


def advection(geometry: Geometry, flow: Flow) -> Matrix:
    """The value at a face is interpolated between the centres, or beside a dry cell taken from upstream."""
    grid, is_dry = geometry.grid, flow.saturation <= DRY
    distances = np.c_[grid.faces.distances, (grid.top - grid.bottom)[geometry.stacked]]
    of_first = distances[1] / distances.sum(axis=0)
    of_first = np.where(is_dry[geometry.first] | is_dry[geometry.second], flow.faces < 0, of_first)
    return geometry.divergence(flow.faces * of_first, flow.faces * (1 - of_first))


def dispersion(
    geometry: Geometry, tensor: Array, saturation: Array, derivatives: Derivatives
) -> tuple[Matrix, Matrix]:
    """Return the two-point part and the cross terms. `tensor` has the shape (3, 3, cells)."""
    conductances, of_gradient, of_across = _one_sided(geometry, tensor, saturation, derivatives.biases)
    total, count = conductances.sum(axis=0), len(geometry.lengths)
    shares = np.zeros_like(conductances)
    np.divide(conductances[::-1], total, out=shares, where=geometry.is_wet(saturation) & (total > 0))
    series = conductances[0] * shares[0]
    matrix = csr_array((geometry.size, geometry.size))
    # Where the flow follows an axis, what the flow solver left must not widen the stencil.
    for weights, derivative in zip(of_gradient * shares, derivatives.gradient, strict=True):
        weights[
            np.abs(weights) * abs(derivative).sum(axis=1)[geometry.grid.faces.cells] < NEGLIGIBLE * series
        ] = 0
        if weights.any():
            matrix = matrix + geometry.divergence(*weights) @ derivative
    for weights, derivative in zip(of_across * shares[:, :count], derivatives.across, strict=True):
        faces = np.flatnonzero(np.abs(weights) > NEGLIGIBLE * series[:count] * geometry.lengths).astype(
            np.int32
        )
        entries = (
            np.r_[-weights[faces], weights[faces]],
            (geometry.level[:, faces].ravel(), np.tile(faces, 2)),
        )
        matrix = matrix + csr_array(entries, (geometry.size, count)) @ derivative
    return geometry.divergence(-series, series), matrix


def _one_sided(
    geometry: Geometry, tensor: Array, saturation: Array, biases: Array
) -> tuple[Array, Array, Array]:
    """Return for both sides of each face the conductance, and the weights of the two kinds of derivative."""
    grid, thickness, count = geometry.grid, geometry.thickness(saturation), len(geometry.lengths)
    normals, (x, y) = grid.faces.normals, geometry.directions
    conductances, of_gradient = np.zeros((2, len(geometry.first))), np.zeros((3, 2, len(geometry.first)))
    of_across = np.zeros((2, count))
    for side, (cells, stacked) in enumerate(zip(geometry.level, geometry.stacked, strict=True)):
        flux = tensor[:, 0, cells] * normals[0] + tensor[:, 1, cells] * normals[1]
        flux *= grid.faces.widths * thickness[cells]
        across = x * flux[1] - y * flux[0]
        along = x * flux[0] + y * flux[1] - across * biases[side]
        normal = (flux[:2] * normals).sum(axis=0) / (x * normals[0] + y * normals[1])
        is_skew = along < _LEAST_CONDUCTANCE * normal
        conductances[side, :count] = np.where(is_skew, normal, along) / geometry.halves[side]
        of_across[side] = across * ~is_skew
        of_gradient[:, side, :count] = *((flux[:2] - normal * geometry.directions) * is_skew), flux[2]
        flux = tensor[:, 2, stacked] * grid.plan.areas[grid.polygons[stacked]]
        conductances[side, count:], of_gradient[:2, side, count:] = (
            2 * flux[2] / thickness[stacked],
            -flux[:2],
        )
    return conductances, of_gradient, of_across


def coupled_cells(geometry: Geometry) -> Matrix:
    """Return the pairs that a flow may couple: the neighbours, and theirs that are not straight ahead."""
    count, ones = len(geometry.lengths), np.ones(len(geometry.first))
    is_level, (x, y) = np.arange(len(ones)) < count, geometry.directions
    groups = [is_level, ~is_level]
    if not (x * y).any():
        groups[:1] = (np.pad(each != 0, (0, len(ones) - count)) for each in (x, y))
    parts = [geometry.matrix(group, group, np.ones(geometry.size)) for group in groups]
    products = [one @ other for one in parts for other in parts if one is not other]
    return csr_array(sum(products, parts[0] @ parts[0] if (x * y).any() else parts[0]))


def dry_rows(geometry: Geometry, saturation: Array, rates: Array) -> Matrix:
    """Let each dry cell follow, at its rate, the cell below it, or else its wet neighbours."""
    is_dry, first, second = saturation <= DRY, geometry.first, geometry.second
    is_lowest = np.bincount(geometry.stacked[0], minlength=geometry.size) == 0
    is_level = np.arange(len(first)) < len(geometry.lengths)
    forward = is_dry[first] & (~is_level | (is_lowest[first] & ~is_dry[second]))
    backward = is_dry[second] & is_level & is_lowest[second] & ~is_dry[first]
    return csr_array(diags_array(-rates) @ geometry.differences(forward, backward))


def peclet_numbers(geometry: Geometry, flow: Flow, tensor: Array) -> Array:
    """Return |q| h / (2 D) in each cell, along the flow. h is the volume over the cross section."""
    q, passing = flow.discharge, passing_water(flow, geometry.grid)
    weighted = (q**2).sum(axis=0) ** 2 * flow.saturation * geometry.grid.volumes
    with np.errstate(all="ignore"):
        numbers = weighted / (passing * np.einsum("an,abn,bn->n", q, tensor, q))
    return np.where((passing > NEGLIGIBLE * passing.max()) & (weighted > 0), numbers, 0)
