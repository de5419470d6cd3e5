"""The saved flows of a budget file. One pass checks it, and each flow is read again when it is needed."""

import hashlib
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from fracpde.arrays import Array
from fracpde.errors import InputError
from fracpde.modflow.files import SAVING, ModelFiles, joined_models
from fracpde.modflow.flow import DRY, Exchange, Flow, passing_water
from fracpde.modflow.grid import Grid
from fracpde.support.values import listed

_NEEDED = {
    "FLOW-JA-FACE": "SAVE_FLOWS",
    "DATA-SPDIS": "SAVE_SPECIFIC_DISCHARGE",
    "DATA-SAT": "SAVE_SATURATION",
}
_SAME_FLOW = 1e-6
"""Steps of a period whose records differ by less than this share are one flow; the rest is the solver's."""
_SIMILAR_RATES, _SLOW_EXCHANGE = 1.5, 0.1
"""The largest ratio within a regime, and the share of its volume that may pass a cell in a flow unheeded."""
_SAME_TIME = 1e-12
_STILL_SHARE, _STILL_RENEWALS = 1e-3, 1e-10
_IMBALANCE = 0.01
"""The share of its inflow by which a flow model is customarily allowed to miss its balance."""


@dataclass
class Package:
    kind: str
    """Its type, such as WEL."""
    alias: str
    """Its name in the budget file."""
    is_in: Array
    """Whether it ever has a record in each cell."""
    auxiliaries: dict[str, tuple[float, float]]
    """The range of each auxiliary variable, in the water that enters."""
    injects: bool = False


@dataclass
class Budget:
    """Flow k holds from ends[k - 1] to ends[k], which is included."""

    path: Path
    ends: list[float] = field(default_factory=list)
    regimes: list[int] = field(default_factory=list)
    """For each flow, the first of the flows in a row that exchange the water of each cell about as fast."""
    packages: dict[str, Package] = field(default_factory=dict)
    has_storage: bool = False
    moves_water_table: bool = False
    ends_steady: bool = True
    digest: str = ""
    warnings: list[str] = field(default_factory=list)
    _records: list[list[int]] = field(default_factory=list)
    _names: dict[str, str] = field(default_factory=dict)
    _file: Any = None
    _stamp: tuple[int, int] = (0, 0)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_file": None}

    def number_at(self, t: float) -> int:
        return min(int(np.searchsorted(self.ends, t * (1 - _SAME_TIME))), len(self.ends) - 1)

    def flow(self, number: int, grid: Grid) -> Flow:
        with self._opened() as file:
            return self._flow(_contents(file, self._records[number]), grid)

    @classmethod
    def read(cls, files: ModelFiles, grid: Grid) -> "Budget":
        budget = cls(files.budget, _stamp=_stamp(files.budget))
        if not budget._stamp[0]:
            raise InputError(f"{files.budget}: this budget file is empty. {SAVING}")
        with budget._opened() as file:
            budget._scan(file, files, grid)
        budget._name_packages(files)
        return budget

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        """Keep flopy's index, but not the file: MODFLOW may want to write it again."""
        from flopy.utils import CellBudgetFile

        try:
            if _stamp(self.path) != self._stamp:
                raise InputError(f"{self.path}: it has changed since it was first read. Load the case again.")
            if self._file is None:
                self._file = CellBudgetFile(self.path, precision="double")
                self._file.close()
            with self.path.open("rb") as self._file.file:
                yield self._file
        except (InputError, MemoryError):
            raise
        except Exception as error:  # What flopy raises depends on where the damage is.
            raise _cut(self.path, type(error).__name__) from None

    def _scan(self, file: Any, files: ModelFiles, grid: Grid) -> None:
        headers, digest, periods = file.recordarray, hashlib.sha256(), np.cumsum([0, *files.periods])
        steps = groupby(range(len(headers)), lambda k: (headers["kper"][k], headers["kstp"][k]))
        last, last_period, kinds, saturation = None, 0, None, np.empty(0)
        balances, skips, reference, regime = [], False, np.empty(0), 0
        for (period, _), group in steps:
            records = list(group)
            step, within, time = (float(headers[key][records[0]]) for key in ("delt", "pertim", "totim"))
            contents = _contents(file, records)
            kinds = self._check_records(contents, kinds, grid, time)
            if period > last_period + 1:
                raise InputError(f"{self.path}: it has no flow for period {last_period + 1}. {_ALL_STEPS}")
            if self.ends and period > last_period:  # The last flow that a period saved holds to its end.
                skips |= not self.ends_steady and time - within > self.ends[-1] * (1 + 1e-9)
                self.ends[-1] = time - within
            flow = self._flow(contents, grid)
            self.ends_steady = not flow.storage.any()
            skips |= not self.ends_steady and time - step > max(self.ends, default=0) + 1e-9 * time
            self.has_storage |= not self.ends_steady
            self._note_packages(contents, grid)
            balances.append((*_balance(flow), time))
            if last and _is_same(contents, last):
                self.ends[-1] = time
            elif time > max(self.ends, default=0):
                rates = np.array([passing_water(flow, grid) / grid.volumes, np.ones(len(grid))]) / np.maximum(
                    flow.saturation, DRY
                )
                if not self.ends or _differ(rates, reference, time - max(self.ends, default=0)):
                    reference, regime = rates, len(self.ends)
                self.moves_water_table |= bool(self.ends) and not np.array_equal(saturation, flow.saturation)
                self.regimes.append(regime)
                self.ends.append(time)
                self._records.append(records)
                last, saturation = contents, flow.saturation
                for _, _, values in contents:
                    digest.update(values.tobytes())
            last_period = period
        if files.periods:
            if last_period != len(files.periods) or self.ends[-1] > periods[-1] * (1 + 1e-9):
                raise InputError(
                    f"{self.path}: it ends in period {last_period} at t = {self.ends[-1]:.6g}, and the "
                    f"simulation in period {len(files.periods)} at t = {periods[-1]:.6g}. The file is cut "
                    f"short, out of date, or not saved in every period. {_ALL_STEPS}"
                )
            if not self.ends_steady and self.ends[-1] < periods[-1] * (1 - 1e-9):
                raise _cut(self.path, f"it ends at t = {self.ends[-1]:.6g}, not {periods[-1]:.6g}")
            self.ends[-1] = float(periods[-1])
        if not self.ends:
            raise InputError(f"{self.path}: its periods have no length. Give PERLEN above 0 in TDIS.")
        digest.update(np.array(self.ends).tobytes())
        self.digest = digest.hexdigest()[:16]
        if skips:
            self.warnings.append(
                f"{self.path}: it lacks some time steps of a transient period, so each saved flow stands for "
                f"those before it too. {_ALL_STEPS}"
            )
        self._check_balance(np.array(balances), grid)

    def _check_balance(self, balances: Array, grid: Grid) -> None:
        """Still water has no flow to measure by, so the other steps or the volume stand in."""
        missing, inflow, cells, times = balances.T
        least = max(_STILL_SHARE * inflow.max(), _STILL_RENEWALS * grid.volumes.sum() / self.ends[-1])
        shares = missing / np.maximum(inflow, least)
        if shares[worst := shares.argmax()] > _IMBALANCE:
            self.warnings.append(
                f"{self.path}: the water does not balance. At t = {times[worst]:.6g} the cells miss it by "
                f"{shares[worst]:.1%} of the inflow, most of all {grid.describe(int(cells[worst]))}. The "
                "missing water is given its cell's concentration (the column inflow:imbalance). Tighten "
                "OUTER_DVCLOSE and INNER_RCLOSE in IMS, and check that the model's name file has SAVE_FLOWS."
            )

    def _check_records(
        self, contents: "Contents", earlier: set[str] | None, grid: Grid, t: float
    ) -> set[str]:
        """Return the kinds of record that every step must have."""
        kinds = {f"{text} {name}" for text, name, _ in contents if not text.startswith(("STO-", "CSUB-"))}
        missing = [text for text in _NEEDED if not any(text == each for each, _, _ in contents)]
        if earlier and earlier - kinds:
            raise _cut(self.path, f"at t = {t:.6g} it lacks {listed(sorted(earlier - kinds))}")
        if options := " and ".join(_NEEDED[text] for text in missing):
            raise InputError(
                f"{self.path}: it lacks {listed(missing)}. Add {options} "
                "to the options of NPF, and SAVE_FLOWS to those of the model's name file. "
                "Then run MODFLOW again."
            )
        for text, _, values in contents:
            if values.dtype.names and text == "FLOW-JA-FACE":
                raise joined_models(self.path)
            if text in ("DATA-SPDIS", "DATA-SAT"):
                fits = np.array_equal(values["node"] - 1, grid.nodes)
            elif values.dtype.names:
                fits = bool(np.isin(values["node"] - 1, grid.nodes, kind="table").all())
            else:
                fits = values.size == (grid.connections if text == "FLOW-JA-FACE" else len(grid.cell_of_node))
            if not fits:
                raise InputError(
                    f"{self.path}: its record {text} does not fit the grid file, so the two come from "
                    "different models or runs. Run MODFLOW again."
                )
            if not np.isfinite(values["q"] if values.dtype.names else values).all():
                raise _cut(self.path, f"{text} is not finite at t = {t:.6g}")
        return kinds

    def _flow(self, contents: "Contents", grid: Grid) -> Flow:
        data, size = {text: values for text, _, values in contents}, len(grid)
        storage, exchanges = np.zeros(size), []
        for text, name, values in contents:
            if text in _NEEDED or text.startswith("DATA-"):
                continue
            if not values.dtype.names:
                storage += values[grid.nodes]
            elif text.startswith("CSUB-"):
                storage += np.bincount(grid.cell_of_node[values["node"] - 1], values["q"], size)
            else:
                cells = grid.cell_of_node[values["node"] - 1]
                exchanges.append(Exchange(self._names.get(name, name), cells, values["q"], values))
        faces, (first, second) = data["FLOW-JA-FACE"][grid.faces.positions], grid.faces.cells
        imbalance = np.bincount(second, faces, size) - np.bincount(first, faces, size) - storage
        for exchange in exchanges:
            imbalance -= np.bincount(exchange.cells, exchange.rates, size)
        order = np.argsort(grid.cell_of_node[data["DATA-SAT"]["node"] - 1])
        discharge = np.array([data["DATA-SPDIS"][key][order] for key in ("qx", "qy", "qz")])
        return Flow(faces, discharge, data["DATA-SAT"]["sat"][order], storage, exchanges, imbalance)

    def _note_packages(self, contents: "Contents", grid: Grid) -> None:
        for text, name, values in contents:
            if values.dtype.names and not text.startswith(("DATA-", "CSUB-")):
                new = Package(text[:3], name, np.zeros(len(grid), bool), {})
                package = self.packages.setdefault(name, new)
                package.is_in[grid.cell_of_node[values["node"] - 1]] = True
                package.injects |= bool((is_in := values["q"] > 0).any())
                for key in values.dtype.names[3:]:
                    low, high = package.auxiliaries.get(key.upper(), (np.inf, -np.inf))
                    package.auxiliaries[key.upper()] = (
                        values[key][is_in].min(initial=low),
                        values[key][is_in].max(initial=high),
                    )

    def _name_packages(self, files: ModelFiles) -> None:
        """The only package of a type goes by that type, unless the user has named it."""
        kinds, given = [each.kind for each in self.packages.values()], [name for _, name in files.packages]
        unsaved = [kind for kind, _ in files.packages]
        for name, package in self.packages.items():
            is_automatic = re.fullmatch(rf"{package.kind}\w?(_\d+|-\d+)", name) and (
                "_" in name or name not in given
            )
            is_sole = kinds.count(package.kind) == 1 and package.kind not in self.packages
            self._names[name] = package.kind if is_automatic and is_sole else name
            if package.kind in unsaved:
                unsaved.remove(package.kind)
        if unsaved and not files.saves_all:
            raise InputError(
                f"{self.path}: it lacks the flows of a package of the type {unsaved[0]}. {SAVING}"
            )
        self.packages = {self._names[name]: package for name, package in self.packages.items()}


Contents = list[tuple[str, str, Any]]
"""The text, the package and the values of each record of a step."""

_ALL_STEPS = "Set SAVE BUDGET ALL in OC from the first period on, and run MODFLOW again."


def _contents(file: Any, records: list[int]) -> Contents:
    contents = []
    for number in records:
        header = file.recordarray[number]
        text, name = (header[key].decode().strip().upper() for key in ("text", "paknam2"))
        contents.append((text, name, np.asarray(file.get_record(number)).ravel()))
    return contents


def _is_same(one: Contents, other: Contents) -> bool:
    if [(*each[:2], len(each[2])) for each in one] != [(*each[:2], len(each[2])) for each in other]:
        return False
    total = next(np.abs(values).sum() for text, _, values in one if text == "FLOW-JA-FACE")
    for (text, _, first), (_, _, second) in zip(one, other, strict=True):
        if not first.dtype.names:
            is_same = np.abs(first - second).sum() <= _SAME_FLOW * total
        else:  # The specific discharge follows from the rest.
            keys = () if text == "DATA-SPDIS" else first.dtype.names[2:]
            is_same = np.array_equal(first["node"], second["node"]) and all(
                np.abs(first[key] - second[key]).sum() <= _SAME_FLOW * np.abs(first[key]).sum()
                for key in keys
            )
        if not is_same:
            return False
    return True


def _differ(first: Array, second: Array, duration: float) -> bool:
    """Compare the rates of exchange and the inverse saturations. Rates count if they are fast for a flow."""
    slow = np.array([[_SLOW_EXCHANGE / duration], [0]])
    return bool(np.abs(np.log((first + slow) / (second + slow))).max() > np.log(_SIMILAR_RATES))


def _balance(flow: Flow) -> tuple[float, float, int]:
    """Return the water that the cells miss, the inflow, and the worst cell."""
    rates = np.concatenate([flow.storage, *(exchange.rates for exchange in flow.exchanges)])
    inflow, missing = max(np.abs(rates).sum() / 2, np.abs(flow.faces).max(initial=0)), np.abs(flow.imbalance)
    return missing.sum(), inflow, int(missing.argmax())


def _stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def _cut(path: Path, finding: str) -> InputError:
    return InputError(f"{path}: this budget file is cut short or damaged ({finding}). Run MODFLOW again.")
