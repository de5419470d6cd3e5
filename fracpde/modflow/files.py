"""Finds the results of a flow model, from the name files of its simulation or else by their endings."""

import re
from pathlib import Path
from typing import NamedTuple

from fracpde.errors import InputError
from fracpde.support.values import listed, unknown

SAVING = (
    "Add SAVE_FLOWS to the options of the model's name file, SAVE_SPECIFIC_DISCHARGE and SAVE_SATURATION to "
    "those of NPF, and BUDGET FILEOUT with SAVE BUDGET ALL to OC. Then run MODFLOW again."
)

_WORD = re.compile(r"""'([^']*)'|"([^"]*)"|([^\s,]+)""")
_BOUNDARY_TYPES = ("CHD", "WEL", "DRN", "RIV", "GHB", "RCH", "EVT", "MAW", "SFR", "LAK", "UZF")


class ModelFiles(NamedTuple):
    grid: Path
    budget: Path
    periods: tuple[float, ...] = ()
    """The lengths of the stress periods, if they are known."""
    packages: tuple[tuple[str, str], ...] = ()
    """The type of each boundary package, and its name if it was given one."""
    saves_all: bool = True
    """Whether the name file makes every package save its flows."""


def find_files(folder: Path, model: str | None) -> ModelFiles:
    if folder.name.lower() == "mfsim.nam":
        folder = folder.parent
    if not folder.is_dir():
        raise InputError(f"{folder}: there is no such folder. Name the one that holds mfsim.nam.")
    if not (folder / "mfsim.nam").is_file():
        return _by_endings(folder, model)
    simulation = _blocks(folder / "mfsim.nam")
    flows = {row[2]: row[1] for row in _rows(simulation, "MODELS", "GWF6", 3)}
    name = _chosen(list(flows), model, folder)
    for row in _rows(simulation, "EXCHANGES", "GWF6-GWF6", 4):
        if name.upper() in map(str.upper, row[2:4]):
            raise joined_models(folder)
    own = _blocks(_path(folder, flows[name]))
    packages = [
        [row[0].upper().removesuffix("6"), *row[1:], ""] for row in own.get("PACKAGES", []) if row[1:]
    ]
    inputs = {row[0]: _path(folder, row[1]) for row in packages}
    if "DIS" not in inputs and "DISV" not in inputs:
        raise unsupported_grid(folder, "DISU")
    control = _blocks(inputs["OC"]) if "OC" in inputs else {}
    if not (budgets := _rows(control, "OPTIONS", "BUDGET", 3)):
        raise InputError(f'{folder}: the model "{name}" writes no budget file. {SAVING}')
    geometry = inputs.get("DIS") or inputs["DISV"]
    options = _blocks(geometry, "OPTIONS")
    if _rows(options, "OPTIONS", "NOGRB", 1):
        raise InputError(f"{geometry}: NOGRB keeps MODFLOW from writing its grid. Remove it, and run again.")
    named = _rows(options, "OPTIONS", "GRB6", 3)
    files = ModelFiles(
        _path(folder, named[0][2]) if named else geometry.with_name(geometry.name + ".grb"),
        _path(folder, budgets[0][2]),
        _periods(folder, simulation),
        tuple((row[0], row[2].upper()) for row in packages if row[0] in _BOUNDARY_TYPES),
        bool(_rows(own, "OPTIONS", "SAVE_FLOWS", 1)),
    )
    for path in (files.grid, files.budget):
        if not path.is_file():
            raise InputError(f"{path}: this result of the flow model is missing. Run mf6 in {folder} first.")
    return files


def joined_models(place: Path) -> InputError:
    return InputError(
        f"{place}: a GWF-GWF exchange joins this flow model to another, and that is not supported. "
        "Refine one model with DISV instead."
    )


def unsupported_grid(place: Path, kind: str) -> InputError:
    return InputError(f"{place}: a {kind} grid is not supported. The flow model needs DIS or DISV.")


def _by_endings(folder: Path, model: str | None) -> ModelFiles:
    grids = {path.name.partition(".")[0]: path for path in sorted(folder.glob("*.grb"))}
    if not grids:
        raise InputError(
            f"{folder}: it has neither mfsim.nam nor a binary grid file (.grb). Name the folder of a "
            "finished simulation of MODFLOW 6; earlier versions of MODFLOW are not supported."
        )
    name = _chosen(list(grids), model, folder)
    budgets = [path for path in sorted(folder.iterdir()) if path.suffix.lower() in (".cbc", ".cbb", ".bud")]
    budgets = [path for path in budgets if path.stem == name] or budgets
    if len(budgets) != 1:
        raise InputError(f"{folder}: without mfsim.nam, it needs the budget file {name}.cbc. {SAVING}")
    return ModelFiles(grids[name], budgets[0])


def _chosen(names: list[str], model: str | None, folder: Path) -> str:
    if not names:
        raise InputError(f"{folder}: the simulation has no flow model (GWF6). Name the folder of one.")
    if model is None and len(names) > 1:
        raise InputError(f"{folder}: it has the flow models {listed(names)}. Choose one with mesh.model.")
    for name in names:
        if model is None or name.upper() == model.upper():
            return name
    raise unknown(str(folder), f'there is no flow model "{model}"', str(model), names, "Its flow models")


def _periods(folder: Path, simulation: dict[str, list[list[str]]]) -> tuple[float, ...]:
    try:
        rows = _blocks(_path(folder, _rows(simulation, "TIMING", "TDIS6", 2)[0][1]))["PERIODDATA"]
        return tuple(float(row[0].upper().replace("D", "E")) for row in rows)
    except (LookupError, ValueError):  # They stand in yet another file. The budget has the times too.
        return ()


def _path(folder: Path, name: str) -> Path:
    return folder / name.replace("\\", "/")


def _rows(blocks: dict[str, list[list[str]]], block: str, keyword: str, words: int) -> list[list[str]]:
    return [row for row in blocks.get(block, []) if row[0].upper() == keyword and len(row) >= words]


def _blocks(path: Path, last: str = "") -> dict[str, list[list[str]]]:
    """Return the words of each line in each block of an input file, up to the block `last`.

    flopy would read every array of the model to find these few names.
    """
    blocks: dict[str, list[list[str]]] = {}
    name = None
    try:
        with path.open(encoding="utf-8-sig", errors="replace") as lines:
            for line in lines:
                words = [
                    "".join(groups) for groups in _WORD.findall(re.split(r"(?:^|\s)(?:#|!|//)", line)[0])
                ]
                first = words[0].upper() if words else ""
                if first == "BEGIN" and len(words) > 1:
                    name = words[1].upper()
                    if last and name != last:
                        break
                elif first == "END":
                    name = None
                elif first and name:
                    blocks.setdefault(name, []).append(words)
    except OSError as error:
        raise InputError(f"{path}: this input of the flow model cannot be read ({error.strerror}).") from None
    return blocks
