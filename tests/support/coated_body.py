"""A coated slab or ball by Laplace inversion, and the measurement of rates against such a truth."""

from dataclasses import dataclass

import numpy as np
from slab import invert

import fracpde as fp


@dataclass(frozen=True)
class CoatedBody:
    """A core (0, 1/2) that starts at 1, in a shell (1/2, 1) that starts at 0. Without a bath, u(1) = 0."""

    spherical: bool = False
    order: float = 0.7
    partition: float = 0.5
    permeability: float | None = None
    bath: dict | None = None
    """Its volume, order and clearance, and the partition and permeability of the surface."""

    def problem(self, cells, degree=1):
        regions = {"core": "x < 0.5", "shell": "x > 0.5"}
        return self.on(fp.interval(1, cells), degree=degree, spherical=self.spherical, regions=regions)

    def on(self, mesh, **options):
        surface, compartments = fp.Dirichlet(0), {}
        if bath := self.bath:
            surface = fp.Contact("bath", bath["partition"], bath["permeability"])
            reaction = f"-{bath['clearance']}*bath"
            compartments = {
                "bath": fp.Compartment(volume=bath["volume"], order=bath["order"], reaction=reaction)
            }
        field = fp.Field(
            order=self.order,
            diffusivity={"core": 1.0, "shell": 0.3},
            initial={"core": 1, "shell": 0},
            boundary={"right": surface},
            interfaces=[fp.Interface(("core", "shell"), self.partition, self.permeability)],
        )
        return fp.Problem(mesh, {"u": field}, compartments=compartments, **options)

    def exact(self, mesh, t):
        """Return the values at the nodes of the cut mesh, and then that of the bath."""
        radii = np.maximum(np.linalg.norm(mesh.points, axis=1), 1e-7)
        in_core = np.isin(np.arange(len(mesh.points)), mesh.cells[mesh.regions["core"]])
        return invert(lambda s: self._transform(s, radii, in_core), t)

    def error(self, solution):
        """Linear elements lose a factor log h at the centre of a ball, so that is left out."""
        exact = self.exact(solution.mesh, solution.times[-1])
        errors = np.abs(np.r_[solution["u"][-1], solution.series.get("bath", [0])[-1]] - exact)
        return errors[np.r_[solution.points[:, 0], 1] >= 0.25 * self.spherical].max()

    def _transform(self, s, x, in_core):
        def modes(x, diffusivity):
            """The regular and the other solution, and their fluxes."""
            q = np.sqrt(s**self.order / diffusivity)
            cosh, sinh = np.cosh(q * x), np.sinh(q * x)
            if not self.spherical:
                return np.array([cosh, sinh]), -diffusivity * q * np.array([sinh, cosh])
            values = np.array([sinh, cosh]) / x
            return values, -diffusivity * (q * np.array([cosh, sinh]) - values) / x

        (core, out_of_core), (shell, into_shell), (edge, out) = modes(0.5, 1), modes(0.5, 0.3), modes(1, 0.3)
        resistance = 1 / self.permeability if self.permeability else 0
        rows = [
            [core[0] - resistance * out_of_core[0], *-shell / self.partition, 0],
            [out_of_core[0], *-into_shell, 0],
            [0, *edge, 0],
            [0, 0, 0, 1],
        ]
        if bath := self.bath:
            resistance = 1 / bath["permeability"] if bath["permeability"] else 0
            rows[2] = [0, *(edge - resistance * out), -1 / bath["partition"]]
            area = 4 * np.pi if self.spherical else 1
            rows[3] = [0, *-area * out, bath["volume"] * (s ** bath["order"] + bath["clearance"])]
        a, *b, c = np.linalg.solve(np.array(rows), [-1 / s, 0, 0, 0])
        return np.r_[np.where(in_core, 1 / s + a * modes(x, 1)[0][0], b @ modes(x, 0.3)[0]), c]


def rate(errors):
    """Return the order of convergence from the last two errors, at sizes that halve."""
    return float(np.log2(errors[-2] / errors[-1]))


def inflow(series, field="u"):
    return sum(values for column, values in series.items() if column.startswith(f"{field}:inflow:"))


def balance_defect(series, stored, gains):
    """At order 1 and a fixed step, return how far the scheme's own derivative of `stored` is from `gains`."""
    step = series["t"][1]
    derivative = (3 * stored[4:] - 4 * stored[3:-1] + stored[2:-2]) / (2 * step)
    return np.abs(derivative - (gains + 0 * stored)[4:]).max()
