"""Puts together the integrator and the controller of a run with a tolerance."""

from collections.abc import Callable

from fracpde.arrays import Array
from fracpde.backends.interface import Backend
from fracpde.errors import InputError
from fracpde.integrators.interface import StepController
from fracpde.integrators.radau.control.controller import ToleranceController
from fracpde.integrators.radau.control.initial_layer import LayerChooser
from fracpde.integrators.radau.control.replay import ReplayController, StepSequence
from fracpde.integrators.radau.control.stops import Stops
from fracpde.integrators.radau.equations import StageEquations
from fracpde.integrators.radau.history import Band
from fracpde.integrators.radau.integrator import RadauIntegrator
from fracpde.integrators.radau.migration import integrator_state, is_of_format_1
from fracpde.integrators.radau.scales import Scales, expected_sizes
from fracpde.integrators.radau.tableau import radau_tableau
from fracpde.memory.convolution.modes import EXTENSION
from fracpde.model.options.method import Method, changed_keys
from fracpde.model.options.schedule import Schedule
from fracpde.support.saving import Saved, save_parts
from fracpde.system.equation import System

# The error of the modes is not part of any estimate, and the equation may amplify it as it does others.
_MODES_SHARE, _BEST_MODES = 1e-3, 1e-14
# The steps move between neighbouring sizes, and go through all of them again after each jump.
_KEPT_SIZES, _KEPT_SIZES_FOR_JUMPS = 3, 32

_FIXED_STEP_ONLY = ("weights", "weight_order", "penalty_order", "history")


def radau_method(
    system: System,
    schedule: Schedule,
    method: Method,
    backend: Backend,
    outputs: Array | None,
    sequence: StepSequence | None,
    accumulates_errors: bool,
) -> tuple[RadauIntegrator, StepController, Callable[[Saved], Saved]]:
    """Return the two, and the function that brings their saved state from any format up to date."""
    assert schedule.tolerance
    _refuse_fixed_step_options(method)
    tolerance, end = schedule.tolerance, schedule.end
    tableau = radau_tableau(_stages(tolerance))
    longest = schedule.longest_step
    stops = Stops(system, end, outputs, schedule.breakpoints)
    layers = LayerChooser(system, tolerance, end, outputs is None)
    controller = ToleranceController(system, tolerance, longest, tableau.stages, stops, layers)
    band = Band(controller.first_step, EXTENSION * end, max(_MODES_SHARE * tolerance, _BEST_MODES))
    scales = Scales(system, expected_sizes(system, stops.peaks, longest), tableau.fastest_decay(tolerance))
    integrator = RadauIntegrator(
        StageEquations(system, tableau, band, backend),
        backend,
        scales,
        tolerance,
        end=end,
        outputs=outputs,
        kept_sizes=_KEPT_SIZES_FOR_JUMPS if stops.jumps or stops.bends else _KEPT_SIZES,
        transports_error=accumulates_errors and not layers.errors_fade,
    )

    def migrated(saved: Saved) -> Saved:
        if not is_of_format_1(saved):
            return saved
        integrator.restore(integrator_state(saved, system, integrator.save()))
        controller.begin_layer(integrator.current.time, integrator.current.state)
        controller.rejected = int(saved["pace.counts"][3])
        return save_parts({"controller": controller, "integrator": integrator})

    return integrator, controller if sequence is None else ReplayController(sequence, controller), migrated


def _refuse_fixed_step_options(method: Method) -> None:
    if stated := changed_keys(method, _FIXED_STEP_ONLY):
        raise InputError(
            f"method.{stated[0]}: it does not go with time.tolerance, which has a method of its own. "
            "Leave it out, or give a fixed step."
        )


def _stages(tolerance: float) -> int:
    return 5 if tolerance <= 1e-6 else 3
