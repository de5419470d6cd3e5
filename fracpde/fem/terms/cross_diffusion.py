"""Diffusion along the gradient of another field w: ∫ coefficient ∇w · ∇v on the left side."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.csgraph import connected_components

from fracpde.arrays import Array
from fracpde.errors import FracpdeError, InputError, warn, warn_of_inaccuracy
from fracpde.expressions import tree
from fracpde.fem.basis import Basis, at_centres, bases
from fracpde.fem.data.coefficients import data_degree, locator, reads
from fracpde.fem.data.evaluator import Evaluator
from fracpde.fem.domain import Domain
from fracpde.fem.equation import EquationBuilder
from fracpde.fem.pointwise import PointwiseRate, Reading
from fracpde.fem.terms.interface import Term
from fracpde.pointdata.undershoot import UNDERSHOOT

_SLOPE = "\0slope"
_CHECKED_CELLS = 2000
_DETERMINANT_ROUNDING, _DIFFERENCE_STEP, _TRACE = 1e-9, 1e-6, 1e-3
_LARGEST_PECLET = 1.5


class CrossDiffusion(Term):
    _matrix: "_DiffusionMatrix | None" = None

    def couples_neighbours(self) -> bool:
        return bool(self.model.cross_diffusivity)

    def add_to(self, equation: EquationBuilder) -> None:
        for other, pieces in self.model.cross_diffusivity.items():
            for piece in pieces:
                cells, formula = self.space.cells(piece.cells), piece.entries[0]
                flux = replace(formula, node=tree.product([formula.node, tree.variable(_SLOPE)]))
                for basis in bases(cells, cells.order(gradients=2, data=data_degree([formula]))):
                    for gradients in basis.gradients.swapaxes(0, 1):
                        slope = basis.spread(gradients)
                        reading = Reading(other, csr_array(slope.T))
                        rate = PointwiseRate(self.domain, flux, basis, {_SLOPE: reading})
                        rate.add_to(equation, self.model.name, slope @ diags_array(-basis.weights.ravel()))
            if any(reads(piece, [self.model.name]) for piece in pieces):
                equation.state_checks.append(_PecletCheck(self.domain, self.model.name, other))
        names = _mutually_driven(self.domain, self.model.name) if self.model.cross_diffusivity else []
        if len(names) > 1 and names[0] == self.model.name:
            self._matrix = _DiffusionMatrix(self.domain, names)
            if self._matrix.changes:
                equation.state_checks.append(self._matrix.warn_if_backward)

    def check(self, start: Mapping[str, Array]) -> None:
        if self._matrix and (finding := self._matrix.backward_diffusion(self.domain.initial, 0.0)):
            raise InputError(finding)


def _mutually_driven(domain: Domain, name: str) -> list[str]:
    """Return the fields that drive this one and are driven by it, itself included."""
    names = list(domain.models)
    drives = [[bool(model.cross_diffusivity.get(key)) for key in names] for model in domain.models.values()]
    labels = connected_components(csr_array(np.array(drives)), connection="strong")[1]
    return [other for other, label in zip(names, labels, strict=True) if label == labels[names.index(name)]]


class _DiffusionMatrix:
    """The diffusivities of some fields and between them, at the centres of cells.

    If the determinant is negative, an eigenvalue is negative whatever the capacities are.
    """

    def __init__(self, domain: Domain, names: list[str]) -> None:
        self._domain, self._names, self._has_warned = domain, names, False
        rows = [
            domain.models[name].cross_diffusivity | {name: domain.models[name].diffusivity} for name in names
        ]
        coefficients = [[row.get(name, ()) for name in names] for row in rows]
        pieces = [piece for row in coefficients for coefficient in row for piece in coefficient]
        self.changes = any(reads(piece, ["t", *domain.models]) for piece in pieces)
        cells = domain.space.cells()
        if len(cells) > _CHECKED_CELLS:  # The check is repeated for each row of the series.
            random = np.random.default_rng(0)
            parts = [cells.owners if piece.cells is None else piece.cells for piece in pieces]
            chosen = [random.choice(part, _CHECKED_CELLS // len(parts) + 1) for part in parts]
            cells = cells[np.unique(np.concatenate(chosen))]
        self._points: Basis = at_centres(cells)
        size = domain.space.span
        self._entries = [[Evaluator(entry, self._points, size) for entry in row] for row in coefficients]

    def backward_diffusion(self, fields: Mapping[str, Array], t: float) -> str | None:
        matrices = np.array([[_weakest(entry(fields, t)) for entry in row] for row in self._entries]).T
        sizes = np.abs(matrices).max(axis=1, keepdims=True)
        scaled = matrices / np.where(sizes > 0, sizes, 1)
        determinants = np.linalg.det(scaled)
        largest_product = np.abs(scaled.diagonal(0, 1, 2).prod(axis=1)).max()
        if not determinants.min() < -_DETERMINANT_ROUNDING * largest_product:
            return None
        when = f"at t = {t:.6g} " if t else ""
        return (
            f"fields.{self._names[0]}.cross_diffusivity: {when}the matrix of the diffusivities of "
            f"{', '.join(self._names)} has a negative eigenvalue at "
            f"{locator(self._points)(int(determinants.argmin()))}. A mixture of these fields then diffuses "
            "backwards, and the result depends on the mesh. For two fields, keep the product of the "
            "cross-diffusivities below that of the diffusivities."
        )

    def warn_if_backward(self, state: Array, t: float) -> None:
        if not self._has_warned and (
            finding := self.backward_diffusion(_without_undershoot(self._domain, state), t)
        ):
            self._has_warned = True
            warn(finding)


class _PecletCheck:
    """A coefficient c(u) carries u with the velocity −c′(u) ∇w. Warn once if the mesh is too coarse."""

    def __init__(self, domain: Domain, name: str, other: str) -> None:
        self._domain, self._name, self._other, self._has_warned = domain, name, other, False
        self._points, model = at_centres(domain.space.cells()), domain.models[name]
        self._coefficient = Evaluator(model.cross_diffusivity[other], self._points)
        self._diffusivity = Evaluator(model.diffusivity, self._points, domain.space.span)

    def __call__(self, state: Array, t: float) -> None:
        if self._has_warned:
            return
        space, name = self._domain.space, self._name
        fields = _without_undershoot(self._domain, state)
        if not (step := _DIFFERENCE_STEP * np.abs(fields[name]).max()):
            return
        try:
            slopes = self._coefficient(fields | {name: fields[name] + step}, t) - self._coefficient(fields, t)
            diffusivity = _weakest(self._diffusivity(fields, t))
        except FracpdeError:  # The step may leave the range in which the coefficient is defined.
            return
        carried = np.abs(slopes[0] / step) * np.ptp(fields[self._other][space.mesh.cells], axis=1)
        # Where there is next to nothing of the field, nothing oscillates.
        carried *= np.abs(fields[name])[space.mesh.cells].max(axis=1) > _TRACE * np.abs(fields[name]).max()
        excess = carried - 2 * space.mesh.degree * _LARGEST_PECLET * diffusivity
        if excess.max() > 0:
            self._has_warned = True
            warn_of_inaccuracy(
                f"fields.{name}.cross_diffusivity.{self._other}: at t = {t:.6g} it outweighs diffusion "
                f"across the cell at {locator(self._points)(int(excess.argmax()))}, so {name} may "
                "oscillate and turn negative. Refine the mesh, or raise the diffusivity."
            )


def _without_undershoot(domain: Domain, state: Array) -> dict[str, Array]:
    """Return the fields at the mesh's nodes. The undershoot of a front is no fault of the model."""
    fields = dict(zip(domain.initial, state[:, domain.space.unknown_of_node], strict=True))
    return {
        name: np.maximum(u, 0) if _may_undershoot(domain.initial[name], u) else u
        for name, u in fields.items()
    }


def _may_undershoot(initial: Array, u: Array) -> bool:
    return bool(initial.min() >= 0 and u.min() >= -UNDERSHOOT * u.max())


def _weakest(values: Array) -> Array:
    """Return a scalar as it is, and the smallest eigenvalue of a tensor."""
    return values[0] if values.ndim == 2 else np.linalg.eigvalsh(values[:, :, 0].T)[:, 0]
