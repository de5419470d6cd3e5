"""Point sources: rate · v(point) on the right side."""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from fracpde.arrays import Indices
from fracpde.errors import InputError, warn
from fracpde.fem.basis import Basis
from fracpde.fem.boundary import DEFAULT
from fracpde.fem.contacts.placement import warn_if_on_jump
from fracpde.fem.data.forcing import through
from fracpde.fem.equation import EquationBuilder
from fracpde.fem.observables.balance import Balance
from fracpde.fem.pointwise import PointwiseRate
from fracpde.fem.space import NEGLIGIBLE
from fracpde.fem.terms.interface import Term


class Wells(Term):
    """A rate that depends on fields is not known beforehand, so it is a column of the mass balance."""

    def couples_neighbours(self) -> bool:
        return bool(self._dependent)

    def add_to(self, equation: EquationBuilder) -> None:
        for name, (_, rate) in self.model.wells.items():
            point, field = self._point(name), self.model.name
            warn_if_on_jump(self.domain.cut, point, f"fields.{field}.wells.{name}.at", [field])
            if name in self._rates:
                self._rates[name].add_to(equation, field, point.evaluation())
                self._warn_if_singular(name, point)
            else:
                equation.load.add([rate], [(point, through(point.evaluation()))])
                equation.depends_on([rate], point.elements, is_source=True)

    def columns(self) -> dict[str, Indices]:
        for name in self._dependent:
            if name in (*self.surface.named, *self.model.boundary, DEFAULT):
                raise InputError(
                    f"fields.{self.model.name}.wells.{name}: a boundary has this name too, and both would "
                    f"have the column {self.model.name}:inflow:{name}. Rename the well."
                )
        return dict.fromkeys(self._dependent, np.empty(0, dtype=np.intp))

    def add_to_balance(self, balance: Balance) -> None:
        for name, rate in self._rates.items():
            column = np.array([[float(name == other)] for other in balance.names])
            rate.add_to_balance(balance, self.model.name, csr_array(column))

    @cached_property
    def _dependent(self) -> list[str]:
        variables = {*self.domain.models, *self.domain.compartments}
        return [name for name, (_, rate) in self.model.wells.items() if rate.names & variables]

    @cached_property
    def _rates(self) -> dict[str, PointwiseRate]:
        wells = self.model.wells
        return {
            name: PointwiseRate(self.domain, wells[name][1], self._point(name)) for name in self._dependent
        }

    def _point(self, name: str) -> Basis:
        return self.domain.locate(self.model.wells[name][0], f"fields.{self.model.name}.wells.{name}.at")

    def _warn_if_singular(self, name: str, point: Basis) -> None:
        """A field that is carried is exempt, because the flow and not diffusion then feeds the well."""
        space, model, rate = self.space, self.model, self.model.wells[name][1]
        on_axis = space.radial_power and point.x[0, 0, 0] <= NEGLIGIBLE * space.extent[0]
        is_carried = model.velocity or model.drift or model.carrier
        is_singular = (space.mesh.dimension > 1 or on_axis) and model.diffusivity and not is_carried
        if is_singular and model.name in rate.names:
            warn(
                f"{rate.place}: it reads {model.name} at the well, where a point source makes the field "
                "infinite in two and three dimensions. The value there is that of a bore of about a "
                "fifth of the cell's size, so the rate changes with the mesh. For a rate that does not, "
                "mesh the bore as a boundary and give it a flux."
            )
