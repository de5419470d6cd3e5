"""The columns `held` and `inflow:decay`: all that a field holds, with the part that its memory stands for.

A memory term stores the amount  N = C e^(−kt) + H(∂t + k)(m − m0 e^(−kt)),  where H(s) = K(s)/s, m is the sum
of M u over the nodes, k the rate of decay and C the amount at the start. Then N' + k N is the sum of the term
itself, which is all that flows in or is produced. The kernel's modes follow this one number in time.
"""

from collections.abc import Callable, Mapping
from functools import lru_cache

import numpy as np
from scipy.sparse import block_diag, csr_array, vstack

from fracpde import ranks
from fracpde.arrays import Array
from fracpde.errors import InputError
from fracpde.integrators.radau.tableau import radau_tableau
from fracpde.memory.convolution.modes import EXTENSION
from fracpde.memory.kernel import Kernel
from fracpde.model.resolved import FieldModel
from fracpde.support.saving import Saved
from fracpde.system.discretisation import Discretisation
from fracpde.system.equation import Equation
from fracpde.system.projected import Subspace
from fracpde.system.step import ProjectedStep, Step
from fracpde.system.transforms.decay import is_of_field

_TABLEAU = radau_tableau(5)
_SHORTEST_SHARE, _ACCURACY = 1e-7, 1e-8
_SAVED = ("rates", "weights", "terms", "slopes", "modes")


class HeldAmounts:
    """As a recorder, it must see each accepted step before any row is taken from that step.

    A run that was saved without these columns goes on without them.
    """

    def __init__(
        self,
        discretisation: Discretisation,
        models: Mapping[str, FieldModel],
        end: float,
        saved: Saved | None,
    ) -> None:
        system, kernels = discretisation.system, list[Kernel]()
        fields = [(row, e) for row, e in enumerate(system.equations) if _has_column(models[e.name], e)]
        if not discretisation.keeps_volumes or (saved is not None and "held.modes" not in saved):
            fields = []
        self.columns = [f"{equation.name}:held" for _, equation in fields]
        self._decays = np.array([models[equation.name].decay for _, equation in fields])
        self.columns += [f"{each.name}:inflow:decay" for _, each in fields if models[each.name].decay]
        for name in set(self.columns).intersection(discretisation.columns):
            raise InputError(f"output: a boundary or a well has the column {name} already. Rename it.")
        if not fields:
            return
        owners, self._at_start = list[int](), np.zeros(len(fields))
        blocks = [csr_array((0, system.nodes))] * len(system.equations)
        for number, (row, equation) in enumerate(fields):
            terms = [term for term in equation.memory if is_of_field(equation, term)]
            sums = [ranks.without_ghosts(equation.full_mass(term.support).sum(axis=0)) for term in terms]
            kernels += [term.kernel for term in terms]
            owners += [number] * len(terms)
            blocks[row] = vstack([csr_array(own[None]) for own in sums])
            self._at_start[number] = _initial_amount(equation, kernels[-len(terms) :], sums)
        self._functionals = block_diag(blocks, format="csr")
        is_full = 4 * self._functionals.nnz >= np.prod(self._functionals.shape)
        self._of_state = self._functionals.toarray() if is_full else self._functionals
        self._to_fields = np.equal.outer(owners, np.arange(len(fields))).astype(float)
        self._term_decays, self._projected = self._decays[owners], dict[Subspace, Array]()
        self._initial = ranks.total(
            self._functionals @ np.hstack([_start(each) for each in system.equations])
        )
        if saved is None:
            modes = [kernel.modes(_SHORTEST_SHARE * end, EXTENSION * end, _ACCURACY) for kernel in kernels]
            rates, weights, slopes = zip(*modes, strict=True)
            self._rates, self._weights, self._slopes = np.hstack(rates), np.hstack(weights), np.array(slopes)
            self._terms = np.repeat(np.arange(len(kernels)), list(map(len, rates)))
            self._modes = np.zeros(len(self._rates))
        else:
            self._rates, self._weights, self._terms, self._slopes, self._modes = (
                np.array(saved[f"held.{key}"]) for key in _SAVED
            )
        self._of_modes = self._weights[:, None] * self._to_fields[self._terms]
        self._of_sums = self._slopes[:, None] * self._to_fields
        self._responses = lru_cache(16)(self._responses_for)

    def begin(self, step: Step, step_at: Callable[[float], Step] | None) -> None:
        """Start at this step. Without `step_at`, the sums are taken to be linear within each step."""
        if self.columns:
            self._step_at, self._time, self._size, self._sums = step_at, step.time, 0.0, self._sums_of(step)
            self._at_nodes = self._modes[None]

    def __call__(self, step: Step) -> None:
        if not self.columns:
            return
        self._size, before = step.time - self._time, self._sums
        self._time, self._sums = step.time, self._sums_of(step)
        if not len(self._modes):
            return
        times = step.time - self._size * (1 - _TABLEAU.nodes)
        if self._step_at:
            sums = np.array([*(self._sums_of(self._step_at(t)) for t in times[:-1]), self._sums])
        else:
            sums = before + _TABLEAU.nodes[:, None] * (self._sums - before)
        inputs = sums - self._initial * np.exp(-times[:, None] * self._term_decays)
        of_start, of_inputs = self._responses(float(f"{self._size:.9e}"))
        self._at_nodes = of_start * self._modes + (of_inputs * inputs[:, self._terms]).sum(axis=1)
        self._modes = self._at_nodes[-1]

    def row(self, step: Step) -> list[float]:
        """Return the values in `columns` of a step that lies within the last accepted one."""
        if not self.columns:
            return []
        t, modes, sums = step.time, self._modes, self._sums
        if t < self._time:
            sums = self._sums_of(step)
            if len(modes):
                modes = _TABLEAU.stage_basis(1 - (self._time - t) / self._size)[0] @ self._at_nodes
        gain = (sums - self._initial).dot(self._of_sums)
        if len(modes):
            gain += modes.dot(self._of_modes)
        if len(gain) == len(self.columns):  # Nothing decays.
            return list(gain.tolist())
        gain += (self._at_start - self._initial.dot(self._of_sums)) * np.expm1(-t * self._decays)
        return [*gain.tolist(), *(-self._decays * (self._at_start + gain))[self._decays > 0].tolist()]

    def save(self) -> dict[str, Array]:
        return {f"held.{key}": getattr(self, f"_{key}") for key in _SAVED if self.columns}

    def _sums_of(self, step: Step) -> Array:
        if not isinstance(step, ProjectedStep):
            return ranks.total(self._of_state.dot(step.state.ravel()))
        subspace, coefficients = step.combination.subspace, step.combination.coefficients
        if subspace not in self._projected:
            self._projected = {subspace: ranks.total(subspace.products(self._functionals))}
        return self._projected[subspace] @ np.concatenate(coefficients)

    def _responses_for(self, size: float) -> tuple[Array, Array]:
        """Collocate  z' + (λ + k) z = input.  The axes are the node of z, that of the input, and the mode."""
        rates = (self._rates + self._term_decays[self._terms])[:, None]
        inverse = _TABLEAU.function(1 / (_TABLEAU.eigenvalues / size + rates))
        return (inverse @ _TABLEAU.derivative.sum(axis=1)).T / size, inverse.transpose(1, 2, 0).copy()


def _has_column(model: FieldModel, equation: Equation) -> bool:
    """A plain order has no immobile part. Waves, and laws that change with time, define no amount."""
    if not model.memory or model.varies_in_time or any(term.kernel.order > 1 for term in equation.memory):
        return False
    laws = [(*piece.powers, *piece.varying) for piece in model.memory if not piece.symbols]
    is_plain = len(laws) == len(model.memory) and all(len(law) == 1 and not law[0][2] for law in laws)
    return bool(model.decay) or model.has_flux_memory or not is_plain


def _initial_amount(equation: Equation, kernels: list[Kernel], sums: list[Array]) -> float:
    """Count the zones of finite capacity. Where a law has none, count what the field itself stores."""
    finite = sum(kernel.finite_capacity() * own for kernel, own in zip(kernels, sums, strict=True))
    plain = sum(float(kernel(1.0)) * own for kernel, own in zip(kernels, sums, strict=True))
    return ranks.total(float(np.where(finite, finite, plain) @ _start(equation)))


def _start(equation: Equation) -> Array:
    return equation.storage.stored(equation.initial) if equation.storage else equation.initial
