"""Puts together the integrator and the controller of a run with a tolerance."""

from fracpde.integrators.interface import Stepper, Task, TimeMethod
from fracpde.integrators.radau.control.controller import ToleranceController
from fracpde.integrators.radau.control.initial_layer import LayerChooser
from fracpde.integrators.radau.control.replay import ReplayController
from fracpde.integrators.radau.control.stops import Stops
from fracpde.integrators.radau.equations import StageEquations
from fracpde.integrators.radau.history import Band
from fracpde.integrators.radau.integrator import RadauIntegrator
from fracpde.integrators.radau.migration import integrator_state, is_of_format_1
from fracpde.integrators.radau.scales import Scales, absolute_errors, expected_sizes
from fracpde.integrators.radau.tableau import radau_tableau
from fracpde.integrators.radau.traces import Traces
from fracpde.integrators.radau.variation import Variation
from fracpde.memory.convolution.modes import EXTENSION
from fracpde.support.saving import Saved, save_parts
from fracpde.system.derivatives.growth import Growth

# The error of the modes is not part of any estimate, and the equation may amplify it as it does others.
_MODES_SHARE, _BEST_MODES = 1e-3, 1e-14
# The steps move between neighbouring sizes, and go through all of them again after each jump.
_KEPT_SIZES, _KEPT_SIZES_FOR_JUMPS = 3, 32
_EARLY_SHARE = 0.05


def radau_stepper(task: Task) -> Stepper:
    system, schedule, backend, outputs = (task.system, task.schedule, task.backend, task.outputs)
    assert schedule.tolerance
    tolerance, end = schedule.tolerance, schedule.end
    tableau = radau_tableau(_stages(tolerance))
    longest = schedule.longest_step
    stops = Stops(system, end, outputs, schedule.breakpoints)
    layers = LayerChooser(system, tolerance, end, outputs is None)
    controller = ToleranceController(system, tolerance, longest, tableau.stages, stops, layers)
    band = Band(controller.first_step, EXTENSION * end, max(_MODES_SHARE * tolerance, _BEST_MODES))
    first_output = end if outputs is None else float(outputs[outputs > 0].min(initial=end))
    variation = Variation(
        system.components, system.initial_state(), tolerance, min(first_output, _EARLY_SHARE * end)
    )
    absolute = absolute_errors(task.fields, schedule.absolute_tolerance) / tolerance
    scales = Scales(
        system,
        expected_sizes(system, stops.peaks, longest),
        tableau.fastest_decay(tolerance),
        variation,
        absolute,
        Traces.of(system, controller.first_step),
    )
    integrator = RadauIntegrator(
        StageEquations(system, tableau, band, backend),
        backend,
        scales,
        tolerance,
        end=end,
        outputs=outputs,
        kept_sizes=_KEPT_SIZES_FOR_JUMPS if stops.jumps or stops.bends else _KEPT_SIZES,
        transports_error=task.warm_start is None and not layers.errors_fade,
        slopes=task.slopes if task.system.is_on_mesh else None,
        growth=None if system.has_only_matrices else Growth.of(task.fields),
    )

    def migrated(saved: Saved) -> Saved:
        if not is_of_format_1(saved):
            return saved
        integrator.restore(integrator_state(saved, system, integrator.save()))
        controller.begin_layer(integrator.current.time, integrator.current.state)
        controller.rejected = int(saved["pace.counts"][3])
        return save_parts({"controller": controller, "integrator": integrator})

    if task.warm_start is None:
        return Stepper(integrator, controller, migrated, integrator)
    replay = ReplayController(task.warm_start, controller)
    return Stepper(integrator, replay, migrated, integrator, replay.taken)


def _stages(tolerance: float) -> int:
    return 5 if tolerance <= 1e-6 else 3


RADAU = TimeMethod(lambda task: task.schedule.tolerance, radau_stepper)
