"""One field's equation, collected from its terms."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from fracpde.arrays import Array, Indices, Matrix
from fracpde.expressions.formula import Formula
from fracpde.fem.assembly import at_extra_nodes, tidy
from fracpde.fem.data.forcing import Forcing
from fracpde.fem.data.initial import nodal_values
from fracpde.fem.domain import Domain
from fracpde.fem.space import Elements
from fracpde.fem.varying import Varying
from fracpde.system.constraints import Constraints, Ties
from fracpde.system.equation import Equation
from fracpde.system.terms import Impulses, MemoryTerm, NonlinearStorage, NonlinearTerm, Reaction, Support


class EquationBuilder:
    """The parts of a `system.Equation`, to which each term adds its own."""

    def __init__(self, domain: Domain, name: str, stiffness: Matrix) -> None:
        self._space, self._model, self._initial = domain.space, domain.models[name], domain.initial[name]
        # Means need a memory law that stays the same. A carried field reads its head's data itself.
        is_head = any(model.carrier == name for model in domain.models.values())
        self._takes_means = bool(self._model.memory) and not (self._model.varies_in_time or is_head)
        self.stiffness = stiffness
        self.leakage: Array | float = 0.0
        self.is_lumped = False
        """Whether this field needs diagonal mass matrices even if the others do not."""
        self.lumping = 0.0
        """Otherwise, the share of its mass matrices that is moved onto their diagonals."""
        self.memory: list[MemoryTerm] = []
        self.flux_memory: list[MemoryTerm] = []
        self.impulses: list[Impulses] = []
        self.reactions: list[Reaction] = []
        self.varying: list[Varying] = []
        self.nonlinear: list[NonlinearTerm] = []
        self.storage: NonlinearStorage | None = None
        self.state_checks: list[Callable[[Array, float], None]] = []
        """Each takes the fields and t of a row of the series, and may warn or end the run."""
        self.final_checks: list[Callable[[Array, float], None]] = []
        """The same, for the last step alone."""
        self.load = Forcing(domain.space.size)
        self.prescribed: Indices = np.empty(0, dtype=np.intp)
        self.prescribed_values = Forcing(0)
        self.ties: Ties | None = None
        self._volumes = np.array([each.model.settings["volume"] for each in domain.compartments.values()])
        self.data_in_time: list[tuple[Formula, Elements, bool]] = []

    def depends_on(self, formulas: Iterable[Formula], where: Elements, *, is_source: bool = False) -> None:
        """Declare data that act on these elements, so that their switches in time are found.

        A source is a datum that only adds to `load`. A fixed step may take its mean in place of its values.
        """
        is_source = is_source and self._takes_means
        self.data_in_time += [
            (each, where, is_source) for each in formulas if "t" in each.names and len(where)
        ]

    def build(self, mass: Matrix) -> Equation:
        space, model = self._space, self._model
        nodes = space.node_of_unknown
        rate = nodal_values(space, model.initial_rate, model.capacity)[nodes] if model.initial_rate else None
        equation = Equation(
            name=model.name,
            mass=mass,
            memory=tuple(self.memory),
            stiffness=self.stiffness,
            initial=self._initial[nodes],
            initial_rate=rate,
            reactions=tuple(self.reactions),
            varying=tuple(self.varying),
            load=self.load.finish(),
            constraints=Constraints(self.prescribed, self.prescribed_values.finish(), self.ties),
            nonlinear=tuple(self.nonlinear),
            storage=self.storage,
            flux_memory=tuple(self.flux_memory),
            impulses=tuple(self.impulses),
            leakage=self.leakage,
            knows_total=not model.ignores_storage,
        )
        if space.extra:  # The field's own storage must not act on the compartments.
            cells = Support(slice(None), mass)
            memory = tuple(replace(term, support=term.support or cells) for term in equation.memory)
            equation = replace(
                equation, mass=tidy(mass + at_extra_nodes(space, self._volumes)), memory=memory
            )
        share = max(self.lumping, self.is_lumped)
        return _lumped(equation, share) if share and not space.lumped else equation

    def start(self) -> Array:
        """Return the initial values with the boundary values in place, at the mesh's nodes."""
        u = self._initial.copy()
        u[self._space.node_of(self.prescribed)] = self.prescribed_values(0.0, check=False)
        if self.ties:
            tied = self._space.node_of(self.ties.nodes)
            u[tied] = self._initial[tied]
        return u


def _lumped(equation: Equation, share: float) -> Equation:
    """Move this share of each column of each mass matrix onto the diagonal, which keeps all integrals."""

    def diagonal(support: Support) -> Support:
        rows = np.arange(len(equation.initial))[support.nodes]
        entries = (support.mass.sum(axis=0), (rows, np.arange(len(rows))))
        mass = csr_array(entries, shape=support.mass.shape)
        return Support(support.nodes, tidy(mass if share == 1 else share * mass + (1 - share) * support.mass))

    return equation.with_masses(diagonal)
