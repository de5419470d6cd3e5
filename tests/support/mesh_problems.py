"""Problems on coarse meshes whose fields and columns are known in closed form."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
import skfem
from scipy.interpolate import CubicSpline
from scipy.special import erfc, erfcx, exp1, j0, j1, jn_zeros

import fracpde as fp
from fracpde.mesh.cells import CELL_TYPES
from fracpde.mesh.read import as_mesh

SINK = fp.Dirichlet(0)
WAVES = np.pi * (np.arange(1000) + 0.5)
ZEROS = jn_zeros(0, 400)
TABLE = 1 - np.linspace(1, 0, 300) ** 2


@dataclass
class Known:
    """`u(x, y, z, t)` is the true field. `columns` are functions of t, beside the probes, which read u."""

    mesh: fp.Mesh
    keys: dict
    u: Callable
    run: dict = field(default_factory=dict)
    columns: dict = field(default_factory=dict)
    options: dict = field(default_factory=dict)
    others: dict = field(default_factory=dict)

    def but(self, run=None, **options):
        return replace(self, options=self.options | options, run=self.run | (run or {}))

    def problem(self):
        return fp.Problem(self.mesh, self.others | {"u": self.keys}, **self.options)

    def solve(self, **options):
        return fp.solve(self.problem(), **self.run | {"mesh_error": True} | options)

    def true_errors(self, solution):
        """The errors as `mesh_error` defines them, by a quadrature on a finer mesh."""
        mesh = replace(solution.mesh, point_data={"u": solution["u"].T})
        while len(mesh.cells) * 2**mesh.dimension < (2000 if mesh.dimension == 1 else 20_000):
            mesh = mesh.refine()
        kind = CELL_TYPES[mesh.cell_type]
        places, weights = kind.quadrature(4)
        shapes = kind.values(places)
        x = mesh.points[mesh.cells].transpose(2, 0, 1) @ shapes
        weights = np.outer(mesh.cell_measures, weights) * x[0] ** self.problem().radial_power
        times, steady = solution.times[-max(len(solution.times) - 1, 1) :], len(solution.times) == 1
        frames = mesh.point_data["u"].T[-len(times) :]
        truths, start = [self.u(*x, t) for t in times], 0 if steady else self.u(*x, 0)
        error = max(
            np.sum(weights * (u[mesh.cells] @ shapes - v) ** 2) for u, v in zip(frames, truths, strict=True)
        )
        found = {"u": np.sqrt(error / max(np.sum(weights * (v - start) ** 2) for v in truths))}
        columns = dict(self.columns)
        for name, at in self.run.get("probes", {}).items():
            point = np.r_[at, 0, 0][:3, None]
            columns[f"u@{name}"] = lambda t, point=point: self.u(*point, t)[0]
        for name, column in columns.items():
            true = np.array([column(t) for t in times])
            by_size = steady or ":inflow:" in name
            scale = (
                np.abs(true).max() if by_size else np.ptp([column(t) for t in np.linspace(0, times[-1], 50)])
            )
            found[name] = (
                np.abs(np.interp(times, solution.series["t"], solution.series[name]) - true).max() / scale
            )
        return found


@cache
def _modes(mode):
    return mode(np.outer(TABLE, WAVES if mode is np.cos else ZEROS))


def _series(mode, amplitudes, x):
    return CubicSpline(TABLE, _modes(mode) @ amplitudes)(x)


def _decay(waves, t, order=1):
    return np.exp(-(waves**2) * t) if order == 1 else erfcx(waves**2 * np.sqrt(t))


def _slab(x, t, order=1):
    amplitudes = 2 * np.sin(WAVES) / WAVES * _decay(WAVES, t, order)
    return _series(np.cos, amplitudes, x) if t else np.ones_like(x)


def _left_in_slab(t, order=1):
    return np.sum(2 / WAVES**2 * _decay(WAVES, t, order)) if t else 1.0


def release(mesh, first, order=1):
    """A slab, a square or a cube of side 1, which empties through its far sides."""
    d = mesh.dimension
    sinks = dict.fromkeys(["right", "top", "front"][:d], SINK)
    columns = {"u:total": lambda t: _left_in_slab(t, order) ** d}
    if order == 1:
        columns["u:inflow:right"] = lambda t: -2 * _decay(WAVES, t).sum() * _left_in_slab(t) ** (d - 1)
    return Known(
        mesh,
        {"order": order, "diffusivity": 1, "initial": 1, "boundary": sinks},
        lambda *at: np.prod([_slab(x, at[3], order) for x in at[:d]], axis=0),
        {"end": 4 * first, "times": [first], "probes": {"p": [1 - 1.3 * first ** (order / 2), 0.4, 0.4][:d]}},
        columns,
    )


def tablet(cells, first):
    """A cylinder of radius 1 and half height 1."""

    def u(x, y, z, t):
        amplitudes = 2 / (ZEROS * j1(ZEROS)) * _decay(ZEROS, t)
        return _series(j0, amplitudes, x) * _slab(y, t) if t else np.ones_like(x)

    def total(t):
        return np.pi * (np.sum(4 / ZEROS**2 * _decay(ZEROS, t)) * _left_in_slab(t) if t else 1)

    known = release(fp.rectangle(1, cells), first)
    return replace(known, u=u, columns={"u:total": total}, options={"axisymmetric": True})


def corner(refine, power):
    """r^power sin(power θ): the inner corner of an L at 2/3, and the end of a held side at 1/2."""

    def u(x, y, z, t=0):
        return np.hypot(x, y) ** power * np.sin(
            power * ((np.arctan2(y + 0.0, x) - start + 1e-12) % (2 * np.pi))
        )

    start, held = (0, "y > 0 or x > 0") if power == 0.5 else (np.pi / 2, "x < 9")
    half = fp.rectangle(edges=[[-1, 1], [0, 1]], cells=[2, 1])
    mesh = (half if power == 0.5 else as_mesh(skfem.MeshTri.init_lshaped())).refine(refine)
    keys = {"steady": True, "diffusivity": 1, "boundary": {"held": fp.Dirichlet(lambda x, y: u(x, y, 0))}}
    return Known(mesh, keys, u, {"probes": {"p": [-0.25, 0.25]}}, options={"boundaries": {"held": held}})


def well(cells):
    """Theis's solution, for a well off the nodes."""

    def u(x, y, z, t):
        return exp1(((x - 0.43) ** 2 + (y - 0.52) ** 2) / (4 * t)) / (4 * np.pi) if t else 0 * x

    keys = {
        "order": 1,
        "diffusivity": 1,
        "wells": {"w": fp.Well([0.43, 0.52], 1)},
        "boundary": {"default": SINK},
    }
    run = {"end": 0.004, "times": [0.001], "probes": {"p": [0.5, 0.6]}}
    return Known(fp.rectangle(1, cells), keys, u, run)


def well_in_space(cells):
    def u(x, y, z, t=0):
        return 1 / (4 * np.pi * np.sqrt((x - 0.43) ** 2 + (y - 0.52) ** 2 + (z - 0.47) ** 2))

    keys = {"steady": True, "diffusivity": 1, "wells": {"w": fp.Well([0.43, 0.52, 0.47], 1)}}
    keys["boundary"] = {"default": fp.Dirichlet(lambda x, y, z: u(x, y, z))}
    return Known(fp.box(1, cells), keys, u, {"probes": {"p": [0.65, 0.6, 0.4]}})


def plume(cells, carried=False, size=1):
    """A Gaussian that drifts obliquely, or with the flow of a head, and spreads."""
    speed, diffusivity = (1, 0 if carried else 0.3), 2e-3

    def u(x, y, z, t):
        spread = 2e-3 + 4 * diffusivity * t
        return (
            2e-3 / spread * np.exp(-((x - 0.25 - speed[0] * t) ** 2 + (y - 0.4 - speed[1] * t) ** 2) / spread)
        )

    keys = {"order": 1, "diffusivity": diffusivity, "initial": lambda x, y: u(x, y, 0, 0)}
    keys |= (
        {"carried_by": "h"}
        if carried
        else {"velocity": speed, "boundary": {"left": fp.Incoming(0), "bottom": fp.Incoming(0)}}
    )
    head = {"h": {"steady": True, "diffusivity": 1, "boundary": {"left": fp.Dirichlet(1), "right": SINK}}}
    run = {"end": 0.3, "times": [0.1, 0.2], "probes": {"p": [0.45, 0.44]}}
    return Known(fp.rectangle(size, cells), keys, u, run, others=head if carried else {})


def column(cells):
    """Ogata and Banks."""

    def u(x, y, z, t):
        if not t:
            return 0 * x
        ahead, behind = ((x + sign * t) / np.sqrt(0.02 * t) for sign in (-1, 1))
        return (erfc(ahead) + np.exp(-(ahead**2)) * erfcx(behind)) / 2

    keys = {"order": 1, "diffusivity": 0.005, "velocity": [1], "boundary": {"left": fp.Dirichlet(1)}}
    return Known(fp.interval(1, cells), keys, u, {"end": 0.5, "every": 0.1, "probes": {"p": [0.33]}})


def front(cells, reaction="u*(1 - u)"):
    """The travelling waves of Fisher (Ablowitz and Zeppetella) and of Nagumo."""

    def u(x, y, z, t):
        if reaction == "u*(1 - u)":
            return (1 + np.exp((x - 30) / np.sqrt(6) - 5 * t / 6)) ** -2
        return 1 / (1 + np.exp((x - 30) / np.sqrt(2) - t / 4))

    keys = {"order": 1, "diffusivity": 1, "reaction": reaction, "initial": lambda x: u(x, 0, 0, 0)}
    total = {"u:total": lambda t: np.trapezoid(u(np.linspace(0, 80, 2001), 0, 0, t), dx=0.04)}
    return Known(fp.interval(80, cells), keys, u, {"end": 10, "every": 5}, total)


def film(mesh, thickness):
    """Resistances in series, with a film that a condition states."""
    ends = np.array([0, 0.4, 0.4 + thickness, 1])
    resistances = np.r_[0, np.cumsum(np.diff(ends) / [1, 0.01, 1])]
    keys = {"steady": True, "diffusivity": {"film": 0.01, "default": 1}}
    keys["boundary"] = {"left": fp.Dirichlet(1), "right": SINK}
    return Known(
        mesh,
        keys,
        lambda x, y, z, t: 1 - np.interp(x, ends, resistances) / resistances[-1],
        columns={"u:inflow:left": lambda t: 1 / resistances[-1]},
        options={"regions": {"film": f"0.4 < x < {ends[2]}"}},
    )


def quadrilaterals(cells):
    mesh = skfem.MeshQuad.init_tensor(*[np.linspace(0, 1, cells + 1)] * 2)
    return as_mesh(mesh.with_boundaries({"right": lambda x: x[0] == 1, "top": lambda x: x[1] == 1}))


FIXED, NAGUMO = {"steps": 200}, "u*(1 - u)*(u - 0.25)"
PROBLEMS = {
    "layer": lambda: release(fp.interval(1, 20), 0.004),
    "layer, order 0.5, fixed step": lambda: release(fp.interval(1, 12), 4e-4, 0.5).but(FIXED),
    "layer, degree 2": lambda: release(fp.interval(1, 10), 0.002).but(degree=2),
    "layer, lumped": lambda: release(fp.interval(1, 20), 0.004).but(FIXED, mass="lumped"),
    "layer within a cell": lambda: release(fp.interval(1, 10), 2e-5),
    "tablet": lambda: tablet(12, 0.004),
    "quadrilaterals": lambda: release(quadrilaterals(10), 0.005).but(FIXED),
    "cube": lambda: release(fp.box(1, 5), 0.02).but(FIXED),
    "cube, degree 2": lambda: release(fp.box(1, 3), 0.02).but(FIXED, degree=2),
    "corner": lambda: corner(2, 2 / 3),
    "corner, degree 2": lambda: corner(2, 2 / 3).but(degree=2),
    "partly held side": lambda: corner(3, 0.5),
    "partly held side, degree 2": lambda: corner(2, 0.5).but(degree=2),
    "well": lambda: well(16).but(FIXED),
    "well in 3D": lambda: well_in_space(6),
    "plume": lambda: plume(32).but(FIXED),
    "carried plume": lambda: plume(24, carried=True).but({"steps": 60}),
    "column": lambda: column(110),
    "column, degree 2": lambda: column(55).but({"steps": 1000}, degree=2),
    "Fisher's front": lambda: front(64),
    "Nagumo's front, lumped": lambda: front(64, NAGUMO).but(FIXED, mass="lumped"),
    "front within a cell": lambda: front(8, NAGUMO).but(FIXED, mass="lumped"),
    "film": lambda: film(fp.interval(1, 20), 0.06),
    "film in 2D": lambda: film(fp.rectangle(1, 12), 0.11),
}
