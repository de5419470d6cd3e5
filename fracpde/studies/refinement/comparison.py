"""The error of a run's mesh in each field and column, from a run on another mesh.

Each error is relative to the largest change in the run, so that neither a datum nor a unit matters. What
does not change is measured by its size.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from math import ceil
from typing import cast

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.errors import ComputationError, collect_warnings
from fracpde.mesh.mesh import Mesh
from fracpde.request import Request
from fracpde.simulation import Simulation
from fracpde.solution import Snapshot, Solution
from fracpde.studies.refinement.diagnosis import Front, at_centres, has_fronts, thin_fronts
from fracpde.studies.refinement.norms import Norms
from fracpde.studies.refinement.variants import OtherMesh, error_of

# A column counts as unchanged below this share of what its field does: a probe that nothing has reached yet
# would otherwise have an error of 100% on any mesh. Every boundary has an inflow, wanted or not, so there
# the share is larger.
_NEGLIGIBLE_SHARE, _NEGLIGIBLE_INFLOW = 1e-3, 1e-2
_NOISE = 1e-9
# A change that is small, and shrinks by this factor on the finer mesh, is only the error of a state of rest.
_DRIFT_SHARE, _DRIFT_RATIO = 1e-2, 0.35
_UNITS = {"integral": ":total", "mean": "@", "max": "@", "min": "@"}
_MOST_COMPARED_FRAMES, _SNAPSHOTS = 64, 64
# The check of a small run must not be the one to compile our own factor, which takes a minute the first time.
_MOST_NODES_FOR_SCIPY = 10_000


class Comparison:
    """Construction makes the other run. `watch` sees it at most of its steps, once `norms` is there.

    Attributes:
        errors: The relative error of each field and column.
        scales: What each is relative to.
        cell_errors: For each cell of the run, the largest root mean square of a field's relative error.
        fronts: The fronts that are thinner than their cells, in any frame.
    """

    def __init__(
        self,
        request: Request,
        solution: Solution,
        other: OtherMesh,
        watch: Callable[["Comparison", Snapshot], None] | None = None,
        most_steps: float = np.inf,
        most_frames: int = _MOST_COMPARED_FRAMES,
    ) -> None:
        self.request, self.solution, self.other = request, solution, other
        times = solution.times[min(1, len(solution.times) - 1) :]  # The start is given, unless it is steady.
        chosen = np.geomspace(1, len(times), most_frames // 2), np.linspace(1, len(times), most_frames // 2)
        few = len(times) <= most_frames
        self.times = times if few else times[np.unique(np.concatenate(chosen).round().astype(int)) - 1]
        self._changes = dict.fromkeys(solution.fields, 0.0)
        self.companion = self._run(watch, most_steps)
        self.errors: dict[str, float] = {}
        self.scales: dict[str, float] = {}
        self._at_rest: set[str] = set()
        self._compare_fields()
        self._compare_columns(times)
        self._compare_events()
        self.fronts = fronts_of(request, solution, self.times)

    def on_fine_mesh(self, values: Array, of_run: bool) -> Array:
        """Return a field of the run, or else of its companion, at the nodes of the finer of the two."""
        return self.prolongation @ values if of_run == self.other.is_finer else values

    def shared_nodes(self) -> Indices:
        """Return the node of the finer mesh that lies at each node of the coarser."""
        matrix = self.prolongation.tocoo()
        order = np.lexsort((np.abs(matrix.data - 1), matrix.col))
        return np.asarray(matrix.row[order[np.searchsorted(matrix.col[order], np.arange(matrix.shape[1]))]])

    def _run(self, watch: Callable[["Comparison", Snapshot], None] | None, most_steps: float) -> Solution:
        request = in_memory(self.request, self.times)
        if (
            request.method.solver == "auto"
            and self.solution.mesh.dimension < 3
            and len(self.solution.points) < _MOST_NODES_FOR_SCIPY
        ):
            request = replace(request, method=replace(request.method, solver="scipy"))
        steps = request.schedule.steps
        stride = 1 if watch and not steps else ceil(max(self.solution.steps, 1) / _SNAPSHOTS)
        with (
            collect_warnings([], silently=True),
            Simulation(replace(request, problem=self.other.problem)) as run,
        ):
            start = now = run.snapshot()
            self._join(cast(Mesh, start.mesh))
            while True:
                for name, change in self._changes.items():
                    difference = self.on_fine_mesh(now[name] - start[name], of_run=False)
                    self._changes[name] = max(change, self.norms.l2(difference))
                if watch:
                    watch(self, now)
                if run.finished:
                    break
                if now.number > most_steps:
                    raise ComputationError("It took far more steps than the run itself.")
                run.advance(stride)
                now = run.snapshot()
        return run.solution()

    def _join(self, mesh: Mesh) -> None:
        coarse, fine = (self.solution.mesh, mesh)[:: 1 if self.other.is_finer else -1]
        self.prolongation = self.other.nesting.prolongation(coarse, fine)
        self.norms = Norms(fine, self.request.problem.radial_power)

    def _compare_fields(self) -> None:
        norms, start = self.norms, self.solution.frame(0.0)
        found: dict[str, list[tuple[float, float, float]]] = {name: [] for name in self._changes}
        squares = dict.fromkeys(found, np.zeros(len(norms.volumes)))
        for time in self.times:
            frames = self.solution.frame(time), self.companion.frame(time)
            for name in found:
                own, other = (self.on_fine_mesh(frame[name], frame is frames[0]) for frame in frames)
                error, change = (
                    error_of(own, other, self.other.ratio),
                    own - self.on_fine_mesh(start[name], True),
                )
                squares[name] = np.maximum(squares[name], norms.squares(error))
                found[name].append((norms.l2(error), norms.l2(change), max(norms.l2(own), norms.l2(other))))
        for name, rows in found.items():
            largest, own_change, size = np.max(rows, axis=0).tolist()
            if self._is_at_rest(own_change, self._changes[name], size, _DRIFT_SHARE):
                self._at_rest.add(name)
            self.scales[name] = size if name in self._at_rest else max(own_change, self._changes[name])
            self.errors[name] = largest / (self.scales[name] or 1)
        largest = np.max([squares[name] / (self.scales[name] ** 2 or 1) for name in found], axis=0)
        cells = self.other.nesting.parents if self.other.is_finer else np.arange(len(largest))
        self.cell_errors = np.sqrt(
            np.bincount(cells, largest) / np.bincount(cells, norms.volumes / norms.volumes.sum())
        )

    def _is_at_rest(self, own_change: float, other_change: float, size: float, share: float) -> bool:
        coarse, fine = (own_change, other_change)[:: 1 if self.other.is_finer else -1]
        return fine <= _NOISE * size or (fine < share * size and fine < _DRIFT_RATIO * coarse)

    def _compare_columns(self, times: Array) -> None:
        series, others = self.solution.series, self.companion.series
        t = series["t"]
        # A frame may have no row of its own, so the nearest is compared.
        rows = np.unique(np.interp(times, t, np.arange(len(t))).round().astype(int).clip(min(1, len(t) - 1)))
        better = others if self.other.is_finer else series
        names = [name for name in series if name != "t" and name in others]
        # An inflow starts from nothing, and may be infinite at first, so early rows count for less.
        weights = np.minimum(better["t"] / times[0], 1) if times[0] else 1.0
        rates = {name: _largest(weights * better[name]) for name in names if ":inflow:" in name}
        for name in names:
            field = (like := self._counterpart(name)).replace("@", ":").partition(":")[0]
            size, change = _largest(better[name]), _range(better[name])
            if name in rates:
                largest = max(rate for other, rate in rates.items() if other.startswith(f"{field}:"))
                scale = max(rates[name], _NEGLIGIBLE_INFLOW * max(largest, self._rate_of_storage(field)))
            elif like == f"{field}:held":  # In a closed body this gain is nothing, however much moves inside.
                moved = self._rate_of_storage(field) * times[-1] or self.typical(field, f"{field}:total")
                scale = max(change, _NEGLIGIBLE_INFLOW * moved)
            else:
                least = _NEGLIGIBLE_SHARE * self.typical(field, like)
                changes = _range(series[name]), _range(others[name])
                at_rest = field in self._at_rest or self._is_at_rest(
                    *changes, size, 0 if least else _NEGLIGIBLE_SHARE
                )
                scale = max(size, least) if at_rest or change < least else change
            error = error_of(
                series[name][rows], np.interp(t[rows], others["t"], others[name]), self.other.ratio
            )
            self.scales[name], self.errors[name] = scale, _largest(error) / (scale or np.inf)

    def _compare_events(self) -> None:
        """The error is relative to the time itself. An event that does not occur is put at the end."""
        end = self.request.schedule.end
        for name in self.solution.events:
            own, other = (
                end if (t := run.events.get(name)) is None else t for run in (self.solution, self.companion)
            )
            self.scales[name] = max(own, other, _NEGLIGIBLE_SHARE * end)
            self.errors[name] = abs(float(error_of(np.array(own), np.array(other), self.other.ratio))) / (
                self.scales[name] or 1
            )

    def _counterpart(self, column: str) -> str:
        """For a quantity of a plain field or inflow, return a column of that field with its unit."""
        stated = self.request.recording.quantities.get(column)
        for key, field in stated.items() if isinstance(stated, Mapping) else ():
            if key in _UNITS and field in self.solution.fields:
                return f"{field}{_UNITS[key]}"
            if key == "cumulative" and ":inflow:" in str(field) and field in self.solution.series:
                return f"{field.partition(':')[0]}:held"
        return column

    def typical(self, field: str, column: str) -> float:
        """Return what a probe or a total would show of the field's typical change."""
        volume = float(self.norms.volumes.sum())
        typical = self.scales[field] / np.sqrt(volume) if field in self._changes else 0.0
        return typical if "@" in column else typical * volume * (column == f"{field}:total")

    def _rate_of_storage(self, field: str) -> float:
        """Return the inflow that the field's change would need, or at rest the noise of its fluxes."""
        model, mesh, end = self.request.problem.models[field], self.solution.mesh, float(self.times[-1])
        cells, amount = (
            np.arange(0, len(mesh.cells), len(mesh.cells) // 1000 + 1),
            self.typical(field, f"{field}:total"),
        )
        if field in self._at_rest:
            diffusivity = np.nan_to_num(at_centres(model.diffusivity, mesh, cells, {"t": np.float64(end)}))
            return float(
                np.sqrt(_NOISE) * np.median(diffusivity) * amount / np.ptp(mesh.points, axis=0).max() ** 2
            )
        capacity = np.median(at_centres(model.capacity, mesh, cells, {})) if model.capacity else 1.0
        rates = [sum(weight * end**-order for order, weight, _ in piece.powers) for piece in model.memory]
        return float(np.nan_to_num(capacity * min(rates, default=0) * amount))


def fronts_of(request: Request, solution: Solution, times: Array) -> list[Front]:
    problem = request.problem
    if not any(map(has_fronts, problem.models.values())):
        return []
    norms, series, found = Norms(solution.mesh), solution.series, list[Front]()
    for time in times:
        baths = {name: float(np.interp(time, series["t"], series[name])) for name in problem.compartments}
        found += thin_fronts(problem, norms, time, {**solution.frame(time), **baths})
    return found


def in_memory(request: Request, times: Array) -> Request:
    """Return the request for a run without a folder, which keeps these frames."""
    frames = {"times": times.tolist(), "every": None, "per_decade": None, "first": None}
    recording = replace(request.recording, **frames)  # type: ignore[arg-type]
    if request.schedule.tolerance:  # Two runs have the same rows only at a fixed step.
        recording = replace(recording, series_every=1)
    return replace(request, recording=recording, files={}, output=None, resume=False, overwrite=False)


def _largest(values: Array) -> float:
    return float(np.abs(values[np.isfinite(values)]).max(initial=0))


def _range(values: Array) -> float:
    return float(np.ptp(values[np.isfinite(values)])) if np.isfinite(values).any() else 0.0
