"""Radau IIA for the semi-discrete system."""

import math
from bisect import bisect_right
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fracpde.arrays import Array
from fracpde.backends.interface import Backend
from fracpde.errors import ComputationError
from fracpde.integrators.attempt import attempt
from fracpde.integrators.discontinuities import SIDE
from fracpde.integrators.interface import StepRequest, StepResult, Work
from fracpde.integrators.radau.equations import StageEquations, StageProblem
from fracpde.integrators.radau.global_error import ErrorTransport
from fracpde.integrators.radau.layer_error import LayerError
from fracpde.integrators.radau.scales import Scales
from fracpde.integrators.radau.solvers.limited import LimitedStageSolver
from fracpde.integrators.radau.solvers.matrix_cache import MatrixCache
from fracpde.integrators.radau.solvers.newton import Stages, StageSolver
from fracpde.model.options.schedule import SAME_TIME
from fracpde.support.saving import Places, Savable, Saved, prefixed, restore_parts, save_parts
from fracpde.system.derivatives.growth import Growth
from fracpde.system.step import Step
from fracpde.system.transforms.finite_slopes import FiniteSlopes

_ROW_TOLERANCES = 2.0
_WORST_GUESS, _LEAST_STIFFNESS = 0.3, 0.5
_ERROR_OF_A_SHORT_STEP = 0.01
_ESTIMATE_ROUNDING = 1e-15
# The rows of the series are so close that straight lines between them stray by the tolerance, within bounds.
_ROW_ERRORS, _FEWEST_ROWS, _MOST_ROWS_IN_A_STEP = (1e-4, 1e-3), 256, 32


class Piece(NamedTuple):
    """The polynomial of a step:  start + basis(x) @ increments."""

    size: float
    start: Array
    increments: Array
    error: float
    """Its estimated relative error; infinite after a jump, where there is nothing to estimate it from."""


@dataclass(slots=True)
class RadauResult(StepResult):
    problem: StageProblem
    stages: Stages
    piece: Piece
    local_error: Array


class RadauIntegrator:
    """Implements `AdaptiveIntegrator`. Without `outputs`, the end of every step is one."""

    unresolved_output: float | None = None

    def __init__(
        self,
        equations: StageEquations,
        backend: Backend,
        scales: Scales,
        tolerance: float,
        *,
        end: float,
        outputs: Array | None,
        kept_sizes: int,
        transports_error: bool,
        slopes: FiniteSlopes | None,
        growth: Growth | None,
    ) -> None:
        self._equations, self._tableau, self._scales = equations, equations.tableau, scales
        self._tolerance, self._outputs = tolerance, None if outputs is None else outputs.tolist()
        self._end, self._row_error = end, float(np.clip(tolerance, *_ROW_ERRORS))
        self._matrices = MatrixCache(equations, backend, kept_sizes)
        solver = LimitedStageSolver if equations.has_limiter else StageSolver
        self._newton = solver(equations, self._matrices, backend, scales, tolerance)
        self._transport = (
            ErrorTransport(equations, self._newton, scales, tolerance) if transports_error else None
        )
        system, self._growth, self._is_stiff = equations.system, growth, True
        self._slopes, self._layer = slopes, LayerError()
        self.current = Step.of_state(system, 0, 0.0, system.initial_state(), 0.0)
        self._piece: Piece | None = None
        self._began, self._before, self._follows_jump = 0.0, self.current.state, False
        self._residuals = np.zeros((self._tableau.stages + 1, len(equations.prescribed)))
        """Those of the prescribed rows, at the start and at the nodes of the last step."""
        self.largest_errors = np.zeros_like(scales.present)
        """For each component, the largest estimated relative error at the outputs so far."""
        self._field_ends = np.cumsum([len(equation.prescribed) for equation in system.equations]).tolist()

    @property
    def work(self) -> Work:
        return Work(self._matrices.factorisations, self.current.number, self._newton.solves)

    @property
    def places(self) -> Places:
        system, nodes = self._equations.system, np.arange(self._equations.system.nodes)
        flat = ["piece.start", "piece.increments", "matrices.points"]
        flat += [f"transport.{key}" for key in ErrorTransport.nodal_keys]
        places: dict = dict.fromkeys(flat, [nodes] * len(system.equations))
        places |= {"state": [nodes], "residuals": [equation.prescribed for equation in system.equations]}
        for j, term in enumerate(self._equations.terms):
            own = np.arange(self._equations.size)[term.columns] - term.rows.start
            places |= prefixed(f"term{j}", dict.fromkeys(term.history.nodal_keys, (own,)))
        return places

    def prepare(self) -> None:
        """The first factors wait for the first step, whose size the controller chooses."""

    def step(self, request: StepRequest) -> StepResult:
        equations, size, now = self._equations, request.size, self.current
        is_rough = now.data_time < now.time or not now.number
        times = [*(now.time + size * self._tableau.nodes[:-1]).tolist(), request.data_time]
        start = now.state.ravel()
        guess = self._guess(size, is_rough)
        self._scales.variation.begin(request.time)
        if self._slopes:
            self._slopes.follow(now.state, self._tolerance)
        with attempt() as failures:
            if len(equations.prescribed) or not equations.system.constraints.only_prescribe:
                equations.constrain(guess, start, times)
            problem = StageProblem(size, times, start, equations.known(size, start, times))
            factorisations = self._matrices.factorisations
            stages = self._newton.solve(problem, guess, is_rough, self._is_short(size))
            # A jump of a boundary value draws an infinite flow, so the step after it reports the mean.
            residuals = (
                self._tableau.weights if is_rough else self._tableau.last
            ) @ stages.constraint_residuals
            state = (start + stages.increments[-1]).reshape(equations.shape)
            # With a matrix that is not stiff, the iteration cannot reach a root that is.
            if self._is_stiff or factorisations < self._matrices.factorisations:
                self._require_true_root(state, request)
            step = self._step_at(request.time, request.data_time, now.number + 1, state, residuals)
        if failures:
            return StepResult(request, now, math.inf, failures[0])
        if is_rough or self._piece is None:
            # The value at the start is that before the jump, so the nodes alone define the polynomial.
            offset = self._tableau.stage_basis(0.0)[0] @ stages.increments
            piece = Piece(size, start + offset, stages.increments - offset, math.inf)
            return RadauResult(request, step, 0.0, None, problem, stages, piece, np.zeros_like(start))
        local_error = self._local_error(self._piece, size, stages.increments)
        error = self._scales.relative(local_error, stages.scales)
        if error > self._tolerance:
            self._scales.expect(stages.scales)
            if self._newton.discount_rounding(problem, stages):
                stages = stages._replace(scales=self._scales.of(state.ravel()))
                error = self._scales.relative(local_error, stages.scales)
        piece = Piece(size, start, stages.increments, error)
        self._layer.note_trial(error)
        return RadauResult(
            request,
            step,
            max(error - _ESTIMATE_ROUNDING, 0) / self._tolerance,
            None,
            problem,
            stages,
            piece,
            local_error,
        )

    def accept(self, result: StepResult) -> Step:
        assert isinstance(result, RadauResult)
        stages, errors, self._began = result.stages, None, self.current.time
        if self._transport:
            errors = self._transport.advance(
                result.problem, stages, self.current, result.piece.error == math.inf
            )
        self._equations.advance(result.problem.size, stages.increments)
        scales, state, piece = self._scales, result.step.state.ravel(), result.piece
        scales.accept(stages.scales if piece.error <= self._tolerance else scales.afresh(state))
        if scales.variation.has_datum:
            scales.variation.accept(state, stages.increments[-1] / piece.size, result.step.time)
        self._layer.accept(self._began, result.step.time, piece.error)
        self._before = self.current.state
        self._follows_jump = not self._piece or self._piece.error == math.inf
        self._piece, self.current = result.piece, result.step
        if len(self._equations.prescribed):
            self._residuals = np.concatenate([self._residuals[-1:], stages.constraint_residuals])
        self._note_errors(result.local_error, errors)
        return self.current

    def interpolate(self, t: float) -> Array:
        if self._piece is None or t >= self.current.time:
            return self.current.state
        if t <= self._began * (1 + 4 * SIDE):  # The time of a jump is known no better.
            return self._before
        size, start, increments, _ = self._piece
        x = 1 - (self.current.time - t) / size
        return (start + self._tableau.basis(x) @ increments).reshape(self._equations.shape)

    def step_at(self, t: float) -> Step:
        """Return what a step that ended at this time within the last one would have given."""
        now, tableau, residuals = self.current, self._tableau, self._residuals
        if self._piece is None or t >= now.time:
            return now
        x = 1 - (now.time - t) / self._piece.size
        if self._piece.error == math.inf:
            between = tableau.stage_basis(x)[0] @ residuals[1:]
        else:
            between = residuals[0] + tableau.basis(x) @ (residuals[1:] - residuals[0])
        return self._step_at(t, t, now.number, self.interpolate(t), between)

    def series_times(self) -> list[float]:
        """Return the times of the last step at which the series should have rows.

        From the first output or jump on, there are none where a layer is less accurate than the tolerance.
        """
        now, piece = self.current.time, self._piece
        if piece is None:
            return [now]
        passed = [t for t in self._outputs_passed() if t > self._began * (1 + 4 * SIDE)]
        outputs = [t for t in passed if t < now * (1 - 4 * SIDE)]
        if self._layer.error > _ROW_TOLERANCES * self._tolerance:
            # Without the rows at the start, a sum over an inflow would miss its peak.
            is_early = self._layer.follows_start and self._began < min(
                filter(None, self._outputs or []), default=math.inf
            )
            return [*outputs, now] if is_early or len(outputs) < len(passed) else outputs
        bulge = self._tableau.bulge @ piece.increments
        count = max(
            math.sqrt(self._scales.relative(bulge, self._scales.present) / self._row_error),
            _FEWEST_ROWS * piece.size / self._end,
        )
        count = 1 if self._follows_jump else min(math.ceil(count), _MOST_ROWS_IN_A_STEP)
        inner = [self._began + piece.size * k / count for k in range(1, count)]
        if outputs:
            inner = sorted(
                [*outputs, *(t for t in inner if min(abs(t - o) for o in outputs) > piece.size / count / 4)]
            )
        return [*inner, now]

    def save(self) -> dict[str, Array]:
        now = self.current
        saved = save_parts(self._parts()) | {
            "number": np.array(now.number),
            "times": np.array([now.time, now.data_time]),
            "state": now.state,
            "largest_errors": self.largest_errors,
            "residuals": self._residuals,
        }
        if self._piece is not None:
            saved |= {f"piece.{key}": np.array(value) for key, value in self._piece._asdict().items()}
        return saved

    def restore(self, saved: Saved) -> None:
        restore_parts(self._parts(), saved)
        for term in self._equations.terms:
            term.history.require_horizon(self._end)
        time, data_time = saved["times"].tolist()
        self.current = Step.of_state(
            self._equations.system, int(saved["number"]), time, saved["state"], data_time
        )
        self.largest_errors, self._residuals = saved["largest_errors"], saved["residuals"]
        if "piece.size" in saved:
            size, start, increments, error = (saved[f"piece.{key}"] for key in Piece._fields)
            self._piece = Piece(float(size), start, increments, float(error))

    def _parts(self) -> dict[str, Savable]:
        parts: dict[str, Savable] = {
            "scales": self._scales,
            "matrices": self._matrices,
            "newton": self._newton,
            "layer": self._layer,
        }
        parts |= {f"term{j}": term.history for j, term in enumerate(self._equations.terms)}
        return parts | {"transport": self._transport} if self._transport else parts

    def _require_true_root(self, state: Array, request: StepRequest) -> None:
        if self._growth:
            is_false, rates = self._growth.judge(self.current.state, state, request.size, request.data_time)
            # On a mesh, a node whose value is far below its field's scale may diverge unnoticed.
            self._is_stiff = max(rates) > _LEAST_STIFFNESS and self._equations.system.is_on_mesh
            if is_false:
                self._matrices.discard(request.size)
                raise ComputationError(
                    f"At t = {request.time:g} a reaction suddenly amplifies a field faster than a step can "
                    "follow. The solution may blow up here."
                )

    def _is_short(self, size: float) -> bool:
        """Tell whether a step of this size follows a rejection, or is much shorter than accuracy asks for."""
        if (last := self._piece) is None or size < last.size:
            return True
        expected = last.error * (size / last.size) ** (self._tableau.stages + 1)
        return expected < _ERROR_OF_A_SHORT_STEP * self._tolerance

    def _guess(self, size: float, is_rough: bool) -> Array:
        """Continue the last polynomial, unless that is worse than standing still."""
        last, tableau = self._piece, self._tableau
        if is_rough or last is None or last.error * tableau.error_shape(1 + size / last.size) > _WORST_GUESS:
            return np.zeros((tableau.stages, self._equations.size), self._equations.dtype)
        return tableau.overlap(size / last.size).continuation @ last.increments

    def _local_error(self, last: Piece, size: float, increments: Array) -> Array:
        """Carry the polynomial back into the last step, and scale its mismatch there to its own interval.

        Unlike an embedded formula, this sees the error between the ends of a step, where frames may lie.
        """
        overlap = self._tableau.overlap(size / last.size)
        return overlap.of_new @ increments - overlap.of_old @ last.increments

    def _step_at(self, time: float, data_time: float, number: int, state: Array, residuals: Array) -> Step:
        ends = self._field_ends
        by_field = tuple(residuals[start:stop] for start, stop in zip([0, *ends], ends, strict=False))
        products = tuple(side.varying_products(state, data_time) for side in self._equations.right_sides)
        return Step(number, time, state, by_field, products, data_time)

    def _outputs_passed(self) -> list[float]:
        outputs = self._outputs or []
        first, last = (bisect_right(outputs, t * (1 + SAME_TIME)) for t in (self._began, self.current.time))
        return outputs[first:last]

    def _note_errors(self, local_error: Array, errors: Array | None) -> None:
        """At an output, the error is the accumulated one plus that of the polynomial."""
        tableau, scales, began, now = self._tableau, self._scales, self._began, self.current.time
        points = (
            [1.0]
            if self._outputs is None
            else [min((t - began) / (now - began), 1.0) for t in self._outputs_passed()]
        )
        for x in points:
            error = tableau.error_shape(x) * scales.norms(local_error)
            if errors is not None:
                error += scales.norms(tableau.lasting_part(x) @ errors)
            error /= scales.present
            if self._outputs is not None and self._layer.is_cut_short and x > 0:
                change = scales.norms(self.current.state - self._before) / scales.present
                error = np.fmax(
                    error, change if self._layer.error == math.inf else self._layer.error * (change > 0)
                )
                if self._layer.error > _ROW_TOLERANCES * self._tolerance:
                    self.unresolved_output = began + x * (now - began)
            self.largest_errors = np.fmax(self.largest_errors, error)
