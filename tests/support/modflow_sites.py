"""Small MODFLOW 6 models. As a script, this file runs them and stores the results in tests/modflow/.

Each period is one step of the flow model, so that MODFLOW's transport can take steps as fine as it needs.
"""

import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np

STORE = Path(__file__).parents[1] / "modflow"
HAS_PROGRAM = shutil.which("mf6") is not None
TURNED = {"xorigin": 5000.0, "yorigin": 3000.0, "angrot": 30.0}
SAVED = {"save_specific_discharge": True, "save_saturation": True}


def run(simulation):
    simulation.write_simulation(silent=True)
    done = subprocess.run(["mf6"], cwd=simulation.sim_path, capture_output=True, text=True)
    assert "Normal termination" in done.stdout, done.stdout[-2000:]


def begin(folder, periods, steps=1, closure=1e-10, **options):
    """Return flopy's module and a flow model that saves its budget."""
    from flopy import mf6

    simulation = mf6.MFSimulation(sim_ws=str(folder))
    mf6.ModflowTdis(simulation, nper=len(periods), perioddata=[(length, steps, 1) for length in periods])
    limits = {"outer_dvclose": 10 * closure, "inner_dvclose": closure, "rcloserecord": 10 * closure}
    mf6.ModflowIms(simulation, linear_acceleration="bicgstab", outer_maximum=500, inner_maximum=500, **limits)
    model = mf6.ModflowGwf(simulation, modelname="flow", **{"save_flows": True} | options)
    saved = [("BUDGET", "ALL"), ("HEAD", "ALL")]
    mf6.ModflowGwfoc(model, budget_filerecord="flow.cbc", head_filerecord="flow.hds", saverecord=saved)
    return mf6, model


def layers(folder, window=-1, **options):
    """Uneven cells, turned and shifted, some inactive, with a window of pass-through cells; two periods."""
    mf6, model = begin(folder, [600, 900], **options)
    idomain = np.ones((3, 7, 12), int)
    idomain[:, :2, -3:], idomain[1, 3:5, 4:7] = 0, window
    sizes = {"delr": np.linspace(16, 24, 12), "delc": np.linspace(24, 16, 7), "top": 20, "botm": [12, 9, 0]}
    mf6.ModflowGwfdis(model, nlay=3, nrow=7, ncol=12, idomain=idomain, **sizes, **TURNED)
    mf6.ModflowGwfnpf(model, k=[8, 1, 12], k33=[1, 0.1, 1], **SAVED)
    mf6.ModflowGwfic(model, strt=25)
    mf6.ModflowGwfchd(model, stress_period_data=[((k, i, 0), 25.0) for k in (0, 2) for i in range(7)])
    mf6.ModflowGwfriv(model, stress_period_data=[((0, i, 11), 24.0, 100.0, 20.0) for i in range(2, 7)])
    mf6.ModflowGwfrcha(model, recharge=6e-4)
    inject = [((0, 3, 2), 3.0, 50.0), ((0, 3, 2), -1.0, 0.0)]
    mf6.ModflowGwfwel(model, stress_period_data=inject, auxiliary="conc", pname="inject")
    pumps = {0: [((2, 4, 8), 0.0)], 1: [((2, 4, 8), -30.0), ((0, 4, 8), -10.0)]}
    mf6.ModflowGwfwel(model, stress_period_data=pumps, pname="pump")
    return model


def solid(folder):
    return layers(folder, window=1)


def unconfined(folder, steps=1):
    """A water table that a seasonal well moves by metres, with both kinds of storage."""
    mf6, model = begin(folder, [100] * 6, steps)
    mf6.ModflowGwfdis(model, nlay=2, nrow=5, ncol=10, delr=15, delc=15, top=20, botm=[8, 0])
    mf6.ModflowGwfnpf(model, icelltype=[1, 0], k=3, k33=1, **SAVED)
    mf6.ModflowGwfic(model, strt=15)
    mf6.ModflowGwfsto(model, iconvert=[1, 0], ss=1e-4, sy=0.2, steady_state={0: True}, transient={1: True})
    mf6.ModflowGwfghb(model, stress_period_data=[((k, i, 0), 15.5, 200.0) for k in (0, 1) for i in range(5)])
    mf6.ModflowGwfdrn(model, stress_period_data=[((0, i, 9), 14.0, 40.0) for i in range(5)])
    mf6.ModflowGwfrcha(model, recharge={0: 1e-3, 3: 3e-3})
    mf6.ModflowGwfwel(model, stress_period_data={k: [((1, 2, 7), q)] for k, q in ((0, 0), (1, -130), (4, 0))})
    return model


def drying(folder, newton=True):
    """A well draws the water table out of the upper layer, and then stops."""
    mf6, model = begin(folder, [50, 300, 300, 300], **{"newtonoptions": "NEWTON"} if newton else {})
    mf6.ModflowGwfdis(model, nlay=2, nrow=3, ncol=10, delr=15, delc=15, top=20, botm=[12, 0])
    wetting = {} if newton else {"rewet_record": ["WETFCT", 1.0, "IWETIT", 1, "IHDWET", 0], "wetdry": -0.05}
    mf6.ModflowGwfnpf(model, icelltype=1, k=3, k33=1, **wetting, **SAVED)
    mf6.ModflowGwfic(model, strt=15)
    mf6.ModflowGwfsto(model, iconvert=1, ss=1e-5, sy=0.2, steady_state={0: True}, transient={1: True})
    mf6.ModflowGwfchd(model, stress_period_data=[((1, i, 0), 15.0) for i in range(3)])
    mf6.ModflowGwfrcha(model, recharge=1e-3)
    mf6.ModflowGwfwel(model, stress_period_data={k: [((1, 1, 8), q)] for k, q in ((0, 0), (1, -75), (2, 0))})
    return model


def rewetting(folder):
    return drying(folder, newton=False)


def on_polygons(folder, polygons, layers):
    """Flow from left to right and to a well, on polygons whose vertices are clockwise."""
    mf6, model = begin(folder, [1000])
    numbers = {}
    rings = [[numbers.setdefault(tuple(np.round(at, 6)), len(numbers)) for at in each] for each in polygons]
    centres = np.array([(np.min(each, axis=0) + np.max(each, axis=0)) / 2 for each in polygons])
    mf6.ModflowGwfdisv(
        model,
        nlay=layers,
        ncpl=len(rings),
        nvert=len(numbers),
        vertices=[(k, *at) for at, k in numbers.items()],
        cell2d=[(k, *centres[k], len(ring), *ring) for k, ring in enumerate(rings)],
        top=20,
        botm=np.linspace(20, 0, layers + 1)[1:],
        **TURNED,
    )
    mf6.ModflowGwfnpf(model, k=5, k33=1, xt3doptions=True, **SAVED)
    mf6.ModflowGwfic(model, strt=25)
    x = centres[:, 0]
    ends = np.flatnonzero((x < x.min() + 1) | (x > x.max() - 1))
    mf6.ModflowGwfchd(model, stress_period_data=[((0, k), 25 - 0.005 * x[k]) for k in ends])
    well = np.hypot(*(centres - [152, 82]).T).argmin()
    mf6.ModflowGwfwel(model, stress_period_data=[((layers - 1, well), -20.0)])
    mf6.ModflowGwfrcha(model, recharge=5e-4)
    return model


def quadtree(folder):
    """Cells of 20 m, which are halved in the middle. Each lists the vertices that hang on its sides."""
    squares = []
    for x, y in np.ndindex(11, 6):
        parts = (
            [(10 * i, 10 * j, 10) for i, j in np.ndindex(2, 2)]
            if 4 <= x <= 8 and 2 <= y <= 4
            else [(0, 0, 20)]
        )
        squares += [(20 * x + dx, 20 * y + dy, size) for dx, dy, size in parts]
    corners = {(x + i * size, y + j * size) for x, y, size in squares for i, j in np.ndindex(2, 2)}
    ring = [(0, 0), (0, 0.5), (0, 1), (0.5, 1), (1, 1), (1, 0.5), (1, 0), (0.5, 0)]
    around = [[(x + i * size, y + j * size) for i, j in ring] for x, y, size in squares]
    return on_polygons(folder, [[at for at in each if at in corners] for each in around], 2)


def hexagons(folder):
    angles = -np.pi / 3 * np.arange(6)
    ring, height = 10 * np.c_[np.cos(angles), np.sin(angles)], 10 * np.sqrt(3)
    return on_polygons(
        folder, [ring + np.array([15 * i, height * (j + i % 2 / 2)]) for i, j in np.ndindex(14, 7)], 1
    )


def advanced(folder):
    """A stream, a multi-aquifer well, the unsaturated zone, evapotranspiration and a mover."""
    mf6, model = begin(folder, [500], newtonoptions="NEWTON")
    mf6.ModflowGwfdis(model, nlay=2, nrow=4, ncol=8, delr=20, delc=20, top=20, botm=[8, 0])
    mf6.ModflowGwfnpf(model, icelltype=[1, 0], k=3, **SAVED)
    mf6.ModflowGwfic(model, strt=16)
    mf6.ModflowGwfghb(model, stress_period_data=[((0, i, 0), 17.5, 50.0) for i in range(4)])
    mf6.ModflowGwfdrn(model, stress_period_data=[((0, 3, 7), 15.0, 20.0)], mover=True, pname="ditch")
    mf6.ModflowGwfevta(model, surface=19, rate=1e-3, depth=5)
    reaches = [(k, (0, 0, k), 20, 2, 1e-3, 16.4, 0.5, 0.2, 0.03, 1 + (0 < k < 7), 1, 0) for k in range(8)]
    links = [(k, *[k - 1] * (k > 0), *[-k - 1] * (k < 7)) for k in range(8)]
    stream = {"packagedata": reaches, "connectiondata": links, "perioddata": [(0, "inflow", 500.0)]}
    mf6.ModflowGwfsfr(model, nreaches=8, time_conversion=86400, mover=True, pname="creek", **stream)
    screens = [(0, k, (k, 2, 5), 20, 0, 3, 0.2) for k in (0, 1)]
    well = {"packagedata": [(0, 0.1, 0, 16, "THIEM", 2)], "connectiondata": screens}
    mf6.ModflowGwfmaw(model, nmawwells=1, perioddata=[(0, "rate", -25.0)], **well)
    soil = [(k, (0, 2, 1 + k), 1, -1, 0.1, 1.0, 0.05, 0.3, 0.1, 4.0) for k in range(2)]
    rain = [(k, 5e-3, 0, 0, 0, 0, 0, 0) for k in range(2)]
    mf6.ModflowGwfuzf(model, nuzfcells=2, packagedata=soil, perioddata=rain)
    moved = [("ditch", 0, "creek", 7, "FACTOR", 0.5)]
    mf6.ModflowGwfmvr(model, maxmvr=1, maxpackages=2, packages=[("ditch",), ("creek",)], perioddata=moved)
    return model


def uniform(folder, shape, sizes, slope, k=10.0, bottoms=None, **placing):
    """The head falls evenly by `slope` along the grid's own axes."""
    mf6, model = begin(folder, [1000], closure=1e-13)
    levels = (
        -sizes[2] * np.arange(shape[0] + 1)[:, None, None]
        + np.zeros(shape[1:])
        + (0 if bottoms is None else bottoms)
    )
    grid = dict(zip(("nlay", "nrow", "ncol"), shape, strict=True))
    mf6.ModflowGwfdis(model, **grid, delr=sizes[0], delc=sizes[1], top=levels[0], botm=levels[1:], **placing)
    mf6.ModflowGwfnpf(model, k=k, **SAVED)
    heads = np.fromfunction(lambda _, i, j: 64 - slope[0] * sizes[0] * j + slope[1] * sizes[1] * i, shape)
    mf6.ModflowGwfic(model, strt=heads)
    edge = [
        at
        for at in np.ndindex(shape)
        if at[2] in (0, shape[2] - 1) or (slope[1] and at[1] in (0, shape[1] - 1))
    ]
    mf6.ModflowGwfchd(model, stress_period_data=[(at, heads[at]) for at in edge])
    return model


def clay(folder):
    """A column of sand on one cell of clay. Its Darcy flux is 5/64."""
    return uniform(folder, (2, 1, 150), (1, 1, 2), (2**-7, 0), k=[10, 1e-6])


def oblique(folder):
    """The Darcy flux is (5/64, -5/128) along the axes of a turned grid."""
    return uniform(folder, (1, 44, 56), (4, 4, 10), (2**-7, -(2**-8)), **TURNED)


def sloping(folder):
    """Layers that fall by one in ten along the flow."""
    return uniform(folder, (15, 1, 50), (4, 4, 0.5), (2**-7, 0), bottoms=-0.4 * np.arange(50))


SITES = (layers, solid, unconfined, drying, rewetting, quadtree, hexagons, advanced, clay, oblique, sloping)

LENGTHS = (15.0, 4.0, 1.0)
"""The dispersivities of the comparisons."""
POROSITY, FRAMES = 0.25, 6
ISOTROPIC = {"lengths": (15.0,) * 3, "xt3d": False}
"""XT3D would tilt the lines between centres with the water table, and stretch those through a window."""
IMMOBILE = {"porosity": 0.5, "volfrac": 0.4, "zetaim": 5e-4}
LANGMUIR = {"sorption": "langmuir", "bulk_density": 1.5, "distcoef": 0.05, "sp2": 4.0}
TRANSPORTS = {
    "layers": (solid, {}),
    "window": (layers, ISOTROPIC),
    "immobile": (solid, {"storage": {"porosity": POROSITY / 0.6}, "immobile": [IMMOBILE]}),
    "sorbing": (solid, {"storage": LANGMUIR}),
    "decaying": (hexagons, {"storage": {"first_order_decay": True, "decay": 2e-3}}),
    "quadtree": (quadtree, {}),
    "unconfined": (unconfined, ISOTROPIC),
}
"""Each has its site, and its arguments of `transport`."""


def recharged(x):
    """The concentration of the recharge, by the distance along the grid's rows."""
    return 100.0 * ((x > 40) & (x < 80))


def transport(
    model,
    folder,
    steps,
    storage=None,
    immobile=(),
    initial=0.0,
    lengths=LENGTHS,
    source=recharged,
    xt3d=True,
    periods=None,
    closure=1e-8,
):
    """Run MODFLOW's transport on a finished flow, with central weights and XT3D.

    Returns the times of some frames, and the concentrations of the active cells then.
    """
    from flopy import mf6

    simulation = mf6.MFSimulation(sim_ws=str(folder))
    periods = periods or model.simulation.tdis.perioddata.array["perlen"]
    mf6.ModflowTdis(simulation, nper=len(periods), perioddata=[(length, steps, 1) for length in periods])
    mf6.ModflowIms(
        simulation,
        linear_acceleration="bicgstab",
        outer_dvclose=10 * closure,
        inner_dvclose=closure,
        inner_maximum=300,
    )
    solute, grid = mf6.ModflowGwt(simulation, modelname="solute"), model.get_package("dis")
    keys = ["nlay", "top", "botm", "idomain"]
    keys += (
        ["nrow", "ncol", "delr", "delc"]
        if grid.package_type == "dis"
        else ["ncpl", "nvert", "vertices", "cell2d"]
    )
    geometry = {key: getattr(grid, key).get_data() for key in keys}
    (mf6.ModflowGwtdis if grid.package_type == "dis" else mf6.ModflowGwtdisv)(solute, **geometry)
    mf6.ModflowGwtic(solute, strt=initial)
    mf6.ModflowGwtadv(solute, scheme="central")
    mf6.ModflowGwtdsp(
        solute, alh=lengths[0], ath1=lengths[1], ath2=lengths[2], atv=lengths[2], xt3d_off=not xt3d
    )
    mf6.ModflowGwtmst(solute, **{"porosity": POROSITY} | (storage or {}))
    for options in immobile:
        mf6.ModflowGwtist(solute, **options)
    files = [
        (kind, str(Path(model.model_ws) / name))
        for kind, name in (("GWFHEAD", "flow.hds"), ("GWFBUDGET", "flow.cbc"))
    ]
    mf6.ModflowGwtfmi(solute, packagedata=files, flow_imbalance_correction=True)
    sources = {}
    if model.get_package("rcha_0"):
        values = " ".join(map(str, source(local_x(model))))
        Path(folder).mkdir(parents=True, exist_ok=True)
        text = "BEGIN OPTIONS\nREADASARRAYS\nEND OPTIONS\n"
        text += f"BEGIN PERIOD 1\nCONCENTRATION\nINTERNAL\n{values}\nEND PERIOD\n"
        (Path(folder) / "recharge.spc").write_text(text)
        sources["fileinput"] = [("rcha_0", "recharge.spc")]
    mf6.ModflowGwtssm(solute, **sources)
    every = steps * len(periods) // FRAMES if len(periods) < FRAMES else steps
    mf6.ModflowGwtoc(
        solute,
        concentration_filerecord="solute.ucn",
        saverecord=[("CONCENTRATION", "FREQUENCY", every), ("CONCENTRATION", "LAST")],
    )
    run(simulation)
    file = solute.output.concentration()
    is_active = slice(None) if geometry["idomain"] is None else geometry["idomain"].ravel() > 0
    values = file.get_alldata().reshape(len(file.get_times()), -1)[:, is_active]
    file.close()
    return np.round(file.get_times(), 6), values


def local_x(model):
    grid = model.modelgrid
    return grid.get_local_coords(np.ravel(grid.xcellcenters), np.ravel(grid.ycellcenters))[0]


def finished(site, folder, **options):
    model = site(folder, **options)
    run(model.simulation)
    return model


def reference(name, folder, steps=1200):
    """Return the times and the concentrations of one comparison, whose flow is left in `folder`."""
    site, options = TRANSPORTS[name]
    model = finished(site, folder)
    return transport(model, folder / "transport", steps // model.simulation.tdis.nper.array, **options)


def plume(mesh, **keys):
    """The problem of the comparisons, for fracpde."""
    import fracpde as fp

    (x, y), (cosine, sine) = mesh.grid.origin, mesh.grid.rotation[:, 0]
    source = {"RCH": fp.Incoming(f"100*(40 < (x - {x})*{cosine} + (y - {y})*{sine} < 80)")}
    field = {"order": 1, "capacity": POROSITY, "carried_by": "modflow", "dispersivity": LENGTHS}
    return fp.Problem(mesh, {"c": field | {"packages": source} | keys})


def unpack(folder):
    with tarfile.open(STORE / "flows.tar.xz") as archive:
        archive.extractall(folder, filter="data")


def store(scratch):
    with tarfile.open(STORE / "flows.tar.xz", "w:xz", preset=9) as archive:
        for site in SITES:
            finished(site, scratch / site.__name__)
            for path in sorted((scratch / site.__name__).iterdir()):
                if path.suffix in (".nam", ".tdis", ".oc", ".dis", ".disv", ".grb", ".cbc"):
                    archive.add(path, path.relative_to(scratch))
    results = {}
    for name in TRANSPORTS:
        times, values = reference(name, scratch / "references" / name)
        results[name] = np.c_[times, values].astype(np.float32)
    np.savez_compressed(STORE / "transport.npz", **results)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        store(Path(sys.argv[1] if sys.argv[1:] else scratch))
