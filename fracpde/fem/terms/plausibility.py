"""Warnings about input that is valid, but hardly gives what its author meant."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from fracpde import ranks
from fracpde.arrays import Array
from fracpde.errors import warn, warn_of_inaccuracy
from fracpde.fem.basis import at_centres
from fracpde.fem.boundary import facet_basis
from fracpde.fem.data.adaptive.resolution import check_coefficient
from fracpde.fem.data.evaluator import Evaluator
from fracpde.fem.data.sampling import position
from fracpde.fem.equation import EquationBuilder
from fracpde.fem.space import concatenate
from fracpde.fem.terms.interface import Term
from fracpde.fem.transport.given import outward_normals
from fracpde.mesh.geometry import dot

_CHECKED_ELSEWHERE = ("source", "initial", "initial_rate", "exact")

_GRAZING_ANGLE = 0.2
"""A flow that meets a facet at a smaller angle may only be following a curved wall."""

_LARGEST_UNDERSHOOT = 0.25
"""This fraction of the largest starting value is more than the undershoot of a discrete front."""

_SWAMPED, _LEVEL = 1e-2, 1e-7
"""The share of the largest flow that rounding may have, and the relative spread of a head that is at rest."""


class Plausibility(Term):
    _peak = 0.0

    def add_to(self, equation: EquationBuilder) -> None:
        models = self.domain.models
        is_head = not self.model.memory or self.model.name in self.domain.carriers
        self._row, self._sinks = list(models).index(self.model.name), {}
        for name, (at, rate) in {} if is_head else self.model.wells.items():
            if not rate.names.intersection(models) and (rate.constant is None or rate.constant < 0):
                point = self.domain.locate(at, f"fields.{self.model.name}.wells.{name}.at")
                unknowns, weights = point.element_dofs[:, 0], point.values[:, 0]
                self._sinks[name] = rate.bind({}), unknowns, weights, point.x[:, 0, 0]
        if self._sinks:
            equation.state_checks.append(self._check_sinks)
        if self.model.name in self.domain.carriers and not self.domain.is_constant(self.model.name):
            equation.final_checks.append(partial(self._check_digits, equation))

    def check(self, start: Mapping[str, Array]) -> None:
        u = start[self.model.name]
        self._peak = ranks.maximum(float(u.max())) if ranks.everywhere(u.min() >= 0) else 0.0
        self._check_resolution()
        if self.model.velocity:
            self._check_inlets(start)

    def _check_resolution(self) -> None:
        for key, coefficient in self.model.coefficients.items():
            for piece in () if key in _CHECKED_ELSEWHERE else coefficient:
                for entry in piece.entries:
                    if entry.names:
                        check_coefficient(entry, self.space.cells(piece.cells), resists=key == "diffusivity")
        for patch in self.patches:
            if patch.condition.kind != "flux" and patch.condition.data.names:
                check_coefficient(patch.condition.data, self.surface.facets[patch.facets])

    def _check_inlets(self, start: Mapping[str, Array]) -> None:
        """Warn where the velocity enters through a boundary for which the field has no entry."""
        surface, name = self.surface, self.model.name
        free = np.setdiff1d(
            surface.off_axis(surface.outer), concatenate(patch.facets for patch in self.patches)
        )
        fixed = np.zeros(self.space.size, dtype=bool)
        fixed[concatenate(patch.fixed for patch in self.patches)] = True
        free = free[~fixed[surface.facets.nodes[free]].all(axis=1)]
        if not len(free):
            return
        facets = surface.facets[free]
        basis = facet_basis(facets)
        velocity = Evaluator(self.model.velocity, basis, self.space.span)
        # A velocity that starts from rest shows its direction just afterwards.
        vectors = velocity(start, 0.0)
        if not vectors.any():
            vectors = velocity(start, 1e-9)
        inflow = np.sum(-dot(vectors, outward_normals(basis)) * basis.weights, axis=0)
        speeds = np.sqrt(dot(vectors, vectors))
        grazing = np.maximum(_GRAZING_ANGLE * speeds, 1e-6 * speeds.max())
        inflow[inflow <= np.sum(grazing * basis.weights, axis=0)] = 0
        if not inflow.any():
            return
        worst = free[[inflow.argmax()]]
        groups = [group for group, members in surface.named.items() if worst[0] in members]
        group = min(groups, key=lambda group: len(surface.named[group]), default="default")
        warn(
            f"fields.{name}.boundary.{group}: the velocity enters here, at "
            f"{position(at_centres(surface.facets[worst]).x[:, 0, 0])}, but no entry says what it brings. "
            f"It then brings the {name} that is already there, and flushes nothing. Give this boundary "
            "{ incoming = 0 } for clean water, or a value; { flux = 0 } keeps it as it is."
        )

    def _check_digits(self, equation: EquationBuilder, state: Array, t: float) -> None:
        """The flow of a head that changes comes from differences of its values, which rounding may swamp."""
        u, parts = state[self._row], (each.matrix(each.coefficients(state, t)) for each in equation.varying)
        entries, size = sum(parts, equation.stiffness).tocoo(), ranks.maximum(np.abs(u).max())
        flow = ranks.maximum(np.abs(entries.data * (u[entries.row] - u[entries.col])).max(initial=0))
        rounding = np.spacing(size) * ranks.maximum(-entries.data.min(initial=0))
        spread = ranks.maximum(u.max()) - ranks.minimum(u.min())
        if rounding > _SWAMPED * flow and _LEVEL * size < spread < size / 10:
            warn(
                f"fields.{self.model.name}: where it conducts best, it is so level that the rounding of "
                f"values near {size:.4g} spoils the flow that carries other fields. Measure it from a datum "
                "near that level, or make it steady."
            )

    def _check_sinks(self, state: Array, t: float) -> None:
        if not self._peak:
            return
        for name, (rate, unknowns, weights, point) in list(self._sinks.items()):
            value = weights @ state[self._row, unknowns]
            variables = {"t": np.float64(t), **dict(zip("xyz", point, strict=True))}
            if value < -_LARGEST_UNDERSHOOT * self._peak and rate(variables) < 0:
                field = self.model.name
                del self._sinks[name]
                warn_of_inaccuracy(
                    f"fields.{field}.wells.{name}.rate: this well has driven {field} far below zero, though "
                    "it started non-negative. A negative rate takes that amount whatever is there, which is "
                    f"right for a head. For a pump that takes Q of water with the {field} in it, write "
                    f'rate = "-Q*{field}", or give the well to a head that carries this field.'
                )
