"""The problems of the benchmarks as case files, and `fracpde run` on them in a process of its own."""

import json
import os
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import fracpde as fp

STEP = 0.01
ORDERS = (0.2, 0.8)


@dataclass(frozen=True)
class Run:
    report: dict
    """The contents of run.json."""
    wall_seconds: float
    peak_bytes: int
    cpu_seconds: float

    @property
    def step_seconds(self) -> float:
        return self.report["seconds"]["stepping"] / self.report["steps"]


def case_ii(cells: int, steps: int, *, dimension: int = 2, orders: tuple[float, ...] = ORDERS) -> str:
    """With one order, a single field whose reaction is −u³."""
    axes = "xyz"[:dimension]
    initials = ("*".join(f"{x}*(1 - {x})" for x in axes), "*".join(f"sin(pi*{x})" for x in axes))
    reactions = ("-u**2*v", "-v**2*u") if len(orders) == 2 else ("-u**3",)
    return _case(cells, steps, dimension, orders, reactions, initials)


def case_i(cells: int, steps: int) -> str:
    bump = "sin(pi*x)*sin(pi*y)"
    u, v = (f"(mittag_leffler(-t**{order}, {order})*{bump})" for order in ORDERS)
    reactions = (f"-v*u**2 + (2*pi**2 - 1)*{u} + {v}*{u}**2", f"-u*v**2 + (2*pi**2 - 1)*{v} + {u}*{v}**2")
    return _case(cells, steps, 2, ORDERS, reactions, (bump, bump))


def block(cells: int, *, dimension: int = 2, mesh_file: Path | None = None) -> str:
    """Eight decades in which a disc spreads round a tight block, while half a side is held at 1."""
    shape = f"shape = '{'rectangle' if dimension == 2 else 'box'}'\ncells = {cells}"
    mesh = f"file = '{mesh_file}'" if mesh_file else f'{shape}\nboundaries.inlet = "x < 1e-9 and y < 0.5"'
    ball, box = ("", "") if dimension == 2 else (" + (z - 0.5)**2", " and abs(z - 0.5) < 0.25")
    return f"""
        time = {{ end = 1e3, tolerance = 1e-5 }}
        output = {{ per_decade = 2, first = 1e-5 }}
        [fields.u]
        order = 0.9
        diffusivity = "where(abs(x - 0.5) < 0.25 and abs(y - 0.5) < 0.125{box}, 1e-3, 1)"
        initial = "where((x - 0.7)**2 + (y - 0.7)**2{ball} < 0.04, 1, 0)"
        boundary.inlet = {{ value = 1 }}
        [mesh]
        {mesh}
    """


def load(case: str) -> fp.Case:
    with TemporaryDirectory() as folder:
        (path := Path(folder) / "case.toml").write_text(case)
        return fp.load_case(path)


def _case(
    cells: int,
    steps: int,
    dimension: int,
    orders: tuple[float, ...],
    reactions: tuple[str, ...],
    initials: tuple[str, ...],
) -> str:
    shape = "rectangle" if dimension == 2 else "box"
    text = f'[mesh]\nshape = "{shape}"\nsize = {[1.0] * dimension}\ncells = {[cells] * dimension}\n'
    for name, order, reaction, initial in zip("uv", orders, reactions, initials, strict=False):
        text += f'[fields.{name}]\norder = {order}\ndiffusivity = 1.0\nreaction = "{reaction}"\n'
        text += f'initial = "{initial}"\nboundary = {{ default = {{ value = 0 }} }}\n'
    return text + f"[time]\nend = {steps * STEP!r}\nsteps = {steps}\n"


def run(case: str | Path, *settings: str, environment: dict[str, str] | None = None) -> Run:
    """`case` is a file or its text; `settings` are those of --set."""
    with TemporaryDirectory() as folder:
        if isinstance(case, str):
            text, case = case, Path(folder) / "case.toml"
            case.write_text(text)
        output = Path(folder) / "results"
        arguments = ["run", str(case), "--quiet", "--output", str(output), *(f"--set={s}" for s in settings)]
        costs = command(arguments, environment)
        return Run(json.loads((output / "run.json").read_text()), *costs)


def command(arguments: list[str], environment: dict[str, str] | None = None) -> tuple[float, int, float]:
    """The wall time, the peak memory and the CPU time of a fracpde command."""
    begun = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, "-P", "-m", "fracpde", *arguments],
        stdout=subprocess.DEVNULL,
        env=os.environ | (environment or {}),
    ) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"fracpde {' '.join(arguments)} failed")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return time.perf_counter() - begun, peak, usage.ru_utime + usage.ru_stime
