"""The refinement of a mesh to a tolerance: run, compare with a finer run, refine, and run again."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from fracpde.arrays import Array
from fracpde.errors import ComputationError, collect_warnings
from fracpde.fem.domain import Domain
from fracpde.fem.transport.peclet import PECLET
from fracpde.mesh.cells import CELL_TYPES
from fracpde.mesh.mesh import Mesh
from fracpde.mesh.subdivision import Subdivision
from fracpde.model.packages import is_modflow
from fracpde.model.problem import bare_mesh, borders_of, remeshed
from fracpde.output import mesh_files
from fracpde.request import Request
from fracpde.simulation import Simulation
from fracpde.solution import Solution
from fracpde.studies.refinement import estimate, marking
from fracpde.studies.refinement.comparison import Comparison
from fracpde.studies.refinement.diagnosis import Front, Variables, has_fronts, thin_fronts
from fracpde.studies.refinement.estimate import FAILURES, Findings
from fracpde.studies.refinement.norms import Norms

# Factors on the number of cells. Of two refinements in a row one has at least the first, so that all runs
# cost a small multiple of the last. A prediction that reaches beyond the second is not worth its cost.
_LEAST_GROWTH, _MOST_GROWTH = 1.7, 8.0
# An error that keeps this share of itself, while the mesh grows by this factor, does not converge.
_STALLED_SHARE, _STALLED_GROWTH, _STALLED_RUNS = 0.75, 8.0, 3
# Halving the cells leaves less than this share of an error that converges at second order.
_CLEAR_SHARE = 0.35


@dataclass
class Adapted:
    """A run on a refined mesh. Its `base` is that mesh before the cuts along the borders of conditions."""

    request: Request
    base: Mesh
    nesting: Subdivision
    solution: Solution
    findings: Findings


def adapt(request: Request, start: Mesh | None = None, tolerance: float | None = None) -> Adapted:
    """Refine until every error is below the tolerance, by default the problem's, or that cannot go on.

    Each run goes to the request's folder, and none warns. `start` is the `base` of an earlier result.
    """
    with collect_warnings([], silently=True):
        return _Adaptation(request, tolerance or request.problem.tolerance or 0).result(start)


class _Adaptation:
    def __init__(self, request: Request, tolerance: float) -> None:
        self._request, self._tolerance = request, tolerance
        self._borders, self._refine = borders_of(request.problem), marking.Refiner(request.problem.periodic)
        self._stated = bare_mesh(request.problem)
        self._is_local = CELL_TYPES[self._stated.cell_type].is_simplex
        self._history: list[tuple[int, dict[str, float]]] = []
        self._unknowns: list[int] = []
        self._suspects: set[str] = set()
        self._stalled: set[str] = set()
        self._unclear: set[str] = set()

    def result(self, start: Mesh | None) -> Adapted:
        if self._request.output and self._request.resume:
            start = mesh_files.read_base(self._request.output, self._stated)
        base, best = start or self._borders.aligned(self._stated), None
        while True:
            try:
                now = self._run(base)
            except FAILURES as error:
                if finer := isinstance(error, ComputationError) and self._resolving_fronts(base):
                    base = finer
                    continue
                if best is None:
                    raise
                return self._back_to(
                    best, f"the run on a finer mesh failed. {error or 'The memory ran out.'}"
                )
            if estimate.room_to_grow(now.request, now.solution) < 1 and best is None:
                now.findings = estimate.check(now.request, now.solution, at_any_cost=True)
                return self._finished(now, "a finer mesh would not fit in memory.")
            surpluses: list[marking.Surplus] = []
            try:
                comparison = estimate.against_finer(now.request, now.solution, lambda: _new(surpluses))  # noqa: B023
            except FAILURES as error:
                if finer := isinstance(error, ComputationError) and self._resolving_fronts(base):
                    base = finer
                    continue
                cause = f"the run that checks it failed. {error or 'The memory ran out.'}"
                now.findings.details["omission"] = cause
                return self._back_to(best, cause) if best else self._finished(now, cause)
            best, now.findings = now, estimate.findings(comparison, advises=False)
            excesses = self._excesses(now, comparison.scales)
            if max(excesses.values(), default=0) <= 1 and not comparison.fronts:
                return self._finished(now)
            if (finer := self._finer(now, comparison, surpluses[-1], excesses)) is None:
                return self._finished(now, "a finer mesh would not fit in memory.")
            base = finer
            del comparison

    def _run(self, base: Mesh) -> Adapted:
        nesting = self._borders.followed(base)
        request = replace(self._request, problem=remeshed(self._request.problem, nesting.mesh))
        if request.output:
            request = replace(request, files=mesh_files.writers(request.problem.mesh, base, self._stated))
        with Simulation(request) as simulation:
            # The folder is now this study's own.
            self._request = replace(self._request, resume=False, overwrite=bool(request.output))
            simulation.advance()
        self._unknowns.append((solution := simulation.solution()).unknowns)
        return Adapted(request, base, nesting, solution, Findings())

    def _excesses(self, now: Adapted, scales: dict[str, float]) -> dict[str, float]:
        """Return the errors over the tolerance, but for those that refinement does not lower.

        One that local refinement leaves as it is may have its cause elsewhere, so the next is uniform.
        Progress is judged by absolute errors, since a column that grows without limit is its own scale.
        """
        errors = {name: x for name, x in (now.findings.errors or {}).items() if x is not None}
        size, history = now.solution.unknowns, self._history

        def is_stalled(name: str, since: int, share: float = _STALLED_SHARE) -> bool:
            earlier = max(found.get(name, np.inf) for _, found in history[since:])
            return errors[name] > self._tolerance and errors[name] * scales[name] > share * earlier

        self._stalled |= {name for name in self._suspects if is_stalled(name, -1)}
        # An error that scatters may fall a little by chance, so that counts only once.
        unclear = {name for name in self._suspects if is_stalled(name, -1, _CLEAR_SHARE)}
        self._stalled, self._unclear = self._stalled | (unclear & self._unclear), self._unclear | unclear
        older = [
            k for k, (count, _) in enumerate(history[: 1 - _STALLED_RUNS]) if count * _STALLED_GROWTH <= size
        ]
        errors = {name: error for name, error in errors.items() if name not in self._stalled}
        excesses = {name: error / self._tolerance for name, error in errors.items()}
        suspects = {name for name in errors if older and is_stalled(name, older[-1])}
        self._suspects = suspects if suspects == {name for name in errors if excesses[name] > 1} else set()
        history.append((size, {name: error * scales[name] for name, error in errors.items()}))
        return excesses

    def _finer(
        self, now: Adapted, comparison: Comparison, surplus: marking.Surplus, excesses: dict[str, float]
    ) -> Mesh | None:
        base, parents, room = now.base, now.nesting.parents, estimate.room_to_grow(now.request, now.solution)
        if self._is_local and not self._suspects:
            found = list(surplus.indicators(comparison, excesses, self._tolerance))
            found += marking.of_rims(comparison, excesses, self._tolerance)
            misfit = self._borders.misfit(now.nesting.mesh)
            found.append(marking.of_borders(misfit, max(excesses.values()), self._tolerance))
            indicators = [each._replace(values=_sums(parents, each.values)) for each in found]
            spacings = self._spacings(comparison.fronts, now)
            models = [
                model for model in now.request.problem.models.values() if excesses.get(model.name, 0) > 1
            ]
            wells = [(at, excesses[model.name]) for model in models for at, _ in model.wells.values()]
            growth, sizes = min(_MOST_GROWTH, room), self._unknowns[-2:]
            least = _LEAST_GROWTH if sizes[0] < sizes[-1] < _LEAST_GROWTH * sizes[0] else 1.1
            while growth >= _LEAST_GROWTH:
                finer = self._refine(base, indicators, spacings, (least, growth), wells)
                if len(finer.cells) == len(base.cells):
                    break
                if len(finer.cells) <= room * len(base.cells):
                    return finer
                growth /= _LEAST_GROWTH
        return base.refine() if room >= 2**base.dimension else None

    def _spacings(self, fronts: list[Front], now: Adapted) -> Array:
        fronts = [front._replace(cells=now.nesting.parents[front.cells]) for front in fronts]
        return marking.spacings_for(fronts, now.base, now.request.problem.degree)

    def _resolving_fronts(self, base: Mesh) -> Mesh | None:
        """A run may fail at a front that is thinner than a cell, and then shows nothing of its path."""
        problem = remeshed(self._request.problem, self._borders.followed(base).mesh)
        if not (fronts := list(initial_fronts(replace(self._request, problem=problem)))):
            return None
        if not self._is_local:
            return base.refine()
        longest = np.min([front.spacings(problem.degree) for front in fronts], axis=0)
        finer = self._refine(base, [], np.tile(longest, (len(base.cells), 1)), (1, _MOST_GROWTH))
        return finer if len(finer.cells) > len(base.cells) else None

    def _back_to(self, best: Adapted, cause: str) -> Adapted:
        if self._request.output:  # A later run has taken its place.
            best.solution = self._run(best.base).solution
        return self._finished(best, cause)

    def _finished(self, now: Adapted, cause: str = "") -> Adapted:
        found, problem = now.findings, now.request.problem
        found.details["unknowns"] = self._unknowns
        if now.request.output:
            found.details["file"] = mesh_files.MESH
        if not self._is_local:
            found.warnings += self._borders.warnings(problem.mesh, problem.radial_power)
            if len(self._unknowns) > 1:
                found.warnings.append(
                    f"mesh.tolerance: cells of the type {problem.mesh.cell_type} are refined uniformly. "
                    "Triangles or tetrahedra are refined only where needed, and take far fewer unknowns."
                )
        unmet = {name: x for name, x in (found.errors or {}).items() if x and x > self._tolerance}
        if found.errors and not unmet:  # That guess at the mesh's error is now outdated.
            now.solution.warnings[:] = [text for text in now.solution.warnings if PECLET not in text]
        if stalled := {name: error for name, error in unmet.items() if name in self._stalled}:
            found.warnings.append(
                f"mesh.tolerance: the error of {', '.join(estimate.listed_errors(stalled))} does not "
                "converge as the cells shrink, so it did not drive the refinement. Either the true value is "
                "infinite, or the error is that of the steps or of rounding; a lower time.tolerance tells."
            )
        if cause:
            left = f" This result has an error of {', '.join(estimate.listed_errors(unmet))}." * bool(unmet)
            found.warnings.append(
                f"mesh.tolerance: {self._tolerance:g} was not reached, since {cause}{left}"
                + " Degree 2 needs far fewer unknowns." * (problem.degree == 1 and "memory" in cause)
            )
        return now


def initial_fronts(request: Request) -> Iterator[Front]:
    """Yield the fronts that would be thinner than a cell, wherever the initial values vary."""
    if not any(map(has_fronts, request.problem.models.values())) or is_modflow(request.problem.mesh):
        return
    with np.errstate(all="ignore"):
        domain = Domain.of(request.problem)
    values: Variables = {**domain.initial, **{name: float(u[0]) for name, u in domain.uniform_start.items()}}
    yield from thin_fronts(request.problem, Norms(domain.space.mesh), 0.0, values, steep_share=0)


def _new(surpluses: list[marking.Surplus]) -> marking.Surplus:
    surpluses.append(marking.Surplus())
    return surpluses[-1]


def _sums(parents: Array, values: Array) -> Array:
    return np.column_stack([np.bincount(parents, column) for column in values.T])
