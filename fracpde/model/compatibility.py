"""What does not go together, in one table. docs/method.md shows it, and a test keeps the two equal.

A row names some keys, and the circumstance in which they are refused or have no effect. Whoever learns of a
circumstance calls `check` with it. A combination that a release accepted is warned of, and never refused.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from fracpde.errors import InputError, warn

FIXED_STEP = "a fixed step"
TOLERANCE = "time.tolerance, which has a method of its own"
STEADY_PROBLEM = "a steady problem"
RANKS = "a run on several ranks"
ODE = "an ODE system"
SAMPLED_DATA = "the calculus of sampled data"
NO_FOLDER = "a run without an output folder"
NOTHING_KEPT = "iterate without an output folder"
ITERATE = "iterate, which makes one run"
MESH_TOLERANCE = "mesh.tolerance, which needs that error"
NOT_PROJECTED = "a problem that cannot be projected"
SEMI_IMPLICIT = "a semi-implicit scheme"
IMPLICIT_NEWTON = "the implicit scheme and Newton's method"
IMPLICIT_TERMS = "steady fields or nonlinear terms that need implicit steps by Newton's method"
NO_CONTOUR = "a history without contours"
CORRECTIONS = "correction terms, which would mend the same error twice"
TEMPERING = "tempering or laplace"
VARIABLE_ORDER = "a memory law that changes with time"
WAVE = "an order above 1"
STEADY_FIELD = "a steady field"
STORAGE = "a nonlinear `storage`"
MODFLOW = "a MODFLOW model"
NO_MODFLOW = "a mesh that is no MODFLOW model"
HEAD = "a head that carries other fields"
INITIAL_RATE = "an `initial_rate` other than 0"
FLUX_MEMORY = "memory on the flux"
BATH_MEMORY = "a compartment with memory, which would return what was taken"
DECAY = "decay or memory on the flux"
WITHDRAWALS = "withdrawals"


class Conflict(NamedTuple):
    keys: str
    """They are separated by commas. "key = value" stands for that value alone."""
    circumstance: str
    remedy: str = "Leave it out."
    is_refused: bool = True
    """Otherwise the run warns that the key has no effect."""


def _ignored(keys: str, circumstance: str, remedy: str = "Leave it out.") -> Conflict:
    return Conflict(keys, circumstance, remedy, is_refused=False)


_SCHEME = "method.scheme, method.iteration, method.kappa"
_QUADRATURE = "method.weights, method.weight_order, method.history, method.corrections, method.start"
_PROJECTION, _GIVEN_START = "method.projection = true", "method.start = function"
_ON_FLUX = "memory_acts_on = flux"
_FRAMES = "output.times, output.every, output.per_decade"

CONFLICTS = (
    Conflict("time.max_step, time.absolute_tolerance", FIXED_STEP, "With fixed steps, remove it."),
    _ignored(_PROJECTION, ODE),
    _ignored(_PROJECTION, FIXED_STEP, "Give time.tolerance in place of the step, or leave it out."),
    Conflict(f"{_QUADRATURE}, method.penalty_order", TOLERANCE, "Leave it out, or give a fixed step."),
    _ignored(_SCHEME, TOLERANCE, "Leave it out, or give a fixed step."),
    _ignored(f"{_SCHEME}, {_QUADRATURE}, method.penalty_order, {_PROJECTION}", STEADY_PROBLEM),
    _ignored(f"{_FRAMES}, output.series_every, output.checkpoint_seconds", STEADY_PROBLEM),
    Conflict("output.events, cumulative", STEADY_PROBLEM, "Leave it out, or give time.end."),
    _ignored(_PROJECTION, NOT_PROJECTED, "The run steps on the mesh; see docs/projection.md."),
    _ignored("output.checkpoint_seconds, overwrite", NO_FOLDER, "Give a folder, or leave it out."),
    _ignored(
        "output.probes, output.quantities, output.events, output.series_every",
        NOTHING_KEPT,
        "Give a folder, or leave it out.",
    ),
    _ignored(f"{_SCHEME}, method.penalty_order, method.start, method.solver, {_PROJECTION}", SAMPLED_DATA),
    _ignored("method.iteration", SEMI_IMPLICIT, 'Set scheme = "implicit", or leave it out.'),
    _ignored("method.kappa, method.penalty_order", IMPLICIT_NEWTON),
    Conflict(f"method.scheme = taylor, method.iteration, method.kappa, {_GIVEN_START}", IMPLICIT_TERMS),
    Conflict(
        "method.base, method.window, method.contour_points",
        NO_CONTOUR,
        'Set history = "talbot" or "hyperbola", or leave it out.',
    ),
    Conflict("method.start = corrected", CORRECTIONS, "Leave out one of start and corrections."),
    Conflict("method.corrections.derivative", TEMPERING),
    Conflict(_QUADRATURE, VARIABLE_ORDER),
    Conflict("storage", WAVE, "Give a capacity instead."),
    Conflict(_ON_FLUX, WAVE),
    Conflict(_ON_FLUX, VARIABLE_ORDER),
    Conflict(f"{_ON_FLUX}, decay", STEADY_FIELD, "Leave it out. A steady field loses by its `reaction`."),
    Conflict(f"{_ON_FLUX}, decay", HEAD),
    Conflict("decay", INITIAL_RATE, "Leave out one of the two."),
    Conflict(
        "velocity, carried_by, dispersivity", FLUX_MEMORY, "Give the flow as a `drift`, or use the storage."
    ),
    Conflict("storage, cross_diffusivity, stabilise", FLUX_MEMORY, "Leave it out, or use the storage."),
    Conflict("incoming", FLUX_MEMORY, "Give a `flux`, a `transfer` or a `value`."),
    Conflict(
        "outflow of a flux with memory", RANKS, "Give a `transfer` or a `value`, or run without mpiexec."
    ),
    Conflict("method.corrections, method.start", DECAY),
    Conflict("withdrawals", BATH_MEMORY, 'Give it order = 1, and its fields memory_acts_on = "flux".'),
    Conflict("method.weight_order, method.corrections, method.start, method.scheme = taylor", WITHDRAWALS),
    Conflict(
        "compartment",
        STEADY_FIELD,
        "Give the field an order, and a small capacity if it stores next to nothing.",
    ),
    Conflict(
        "compartment, partition",
        STORAGE,
        "Give the contact a permeability; one of 1e4 times the diffusivity over the size of a cell acts as "
        "perfect contact.",
    ),
    Conflict(
        f"mesh.periodic, compartments, interfaces, method.history, method.corrections, {_GIVEN_START}, fit",
        RANKS,
        "Run it without mpiexec.",
    ),
    Conflict("method.solver = scipy", RANKS, "Leave it out, or run without mpiexec."),
    Conflict("mesh.tolerance", RANKS, "Refine without mpiexec, and give the saved mesh as mesh.file."),
    Conflict("mesh.tolerance", ITERATE, "Refine with solve and a folder, and iterate on the saved mesh."),
    _ignored("output.mesh_error", ITERATE, "Use solve, or leave it out."),
    _ignored("output.mesh_error = false", MESH_TOLERANCE),
    Conflict("mesh.tolerance, verify", MODFLOW, "Its cells cannot be refined here. Refine the flow model."),
    Conflict("mesh.modflow", RANKS, "Run it without mpiexec."),
    Conflict("velocity, drift, cross_diffusivity, evaporation, interfaces, compartments", MODFLOW),
    Conflict("mesh.degree = 2, mesh.periodic, mesh.axisymmetric, mesh.spherical", MODFLOW),
    Conflict("packages, carried_by = modflow", NO_MODFLOW, "Name the folder of one in mesh.modflow."),
)


def conflicts(stated: Mapping[str, str], *circumstances: str) -> list[tuple[bool, str]]:
    """Return whether each key in conflict is refused, and its message. Refusals come first."""
    found: dict[str, tuple[bool, str]] = {}
    for keys, circumstance, remedy, is_refused in sorted(CONFLICTS, key=lambda row: not row.is_refused):
        verb = "does not go" if is_refused else "has no effect"
        for key in keys.split(", "):
            if circumstance in circumstances and key in stated:
                found.setdefault(key, (is_refused, f"{stated[key]}: it {verb} with {circumstance}. {remedy}"))
    return list(found.values())


def check(stated: Mapping[str, str], *circumstances: str) -> list[str]:
    """Refuse what does not go with these circumstances. Warn of what has no effect, and return the warnings.

    `stated` maps each key that the user gave, as the table spells it, to the place that a message names.
    """
    found = conflicts(stated, *circumstances)
    for is_refused, message in found:
        if is_refused:
            raise InputError(message)
        warn(message)
    return [message for _, message in found]


def named(keys: Iterable[str]) -> dict[str, str]:
    """Return these keys for `check`, each as its own place."""
    return {key: key.partition(" = ")[0] for key in keys}
