"""run.json: what was run, and how it went."""

import json
import math
import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np

from fracpde.errors import InputError
from fracpde.version import __version__

REPORT = "run.json"
FORMAT = 3
"""The layout of a run's folder and checkpoint. Every release reads all earlier ones."""


@dataclass(kw_only=True)
class Report:
    """The keys of run.json; see docs/running.md."""

    format: int = FORMAT
    version: str = __version__
    id: str = field(default_factory=lambda: os.urandom(8).hex())
    status: str = "running"
    message: str | None = None
    time: float = 0.0
    steps: int = 0
    rejected: int = 0
    implicit_steps: int = 0
    factorisations: int = 0
    solves: int = 0
    unknowns: int = 0
    basis_size: int = 0
    solver: str = ""
    ranks: int = 1
    tables: list[dict[str, object]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    seconds: dict[str, float] = field(default_factory=lambda: {"setup": 0.0, "stepping": 0.0, "output": 0.0})
    errors: dict[str, dict[str, float]] = field(default_factory=dict)
    error_estimate: dict[str, float] = field(default_factory=dict)
    mesh_error: dict[str, float | None] | None = None
    mesh_check: dict[str, Any] = field(default_factory=dict)
    upwinding: dict[str, float] = field(default_factory=dict)
    peclet: dict[str, float] = field(default_factory=dict)
    events: dict[str, float | None] = field(default_factory=dict)
    ranges: dict[str, list[float]] = field(default_factory=dict)
    regions: dict[str, int] = field(default_factory=dict)
    case: dict[str, object] = field(default_factory=dict)
    fingerprint: dict[str, str] = field(default_factory=dict)

    def carry_on(self, earlier: "Report") -> None:
        """Take over the identity, progress, warnings and timings of the run that is resumed."""
        self.id, self.time, self.steps = earlier.id, earlier.time, earlier.steps
        self.warnings[:] = dict.fromkeys([*earlier.warnings, *self.warnings])
        for phase in self.seconds:
            self.seconds[phase] += earlier.seconds[phase]

    def to_json(self) -> str:
        return strict_json(asdict(self))

    @classmethod
    def from_json(cls, text: str | bytes, source: Path) -> "Report":
        """Raises `ValueError` if the text is no report."""
        content = json.loads(text)
        if not isinstance(content, dict):
            raise ValueError("it is no report of a run")
        require_known_format(content.get("format"), source)
        blank = cls()
        known = {item.name: content[item.name] for item in fields(cls) if item.name in content}
        # Any other key may be missing, since the release that wrote the file may not have had it.
        for key in {*known, "id", "status", "time", "steps", "fingerprint"} - {"message", "mesh_error"}:
            if not isinstance(known.get(key), type(getattr(blank, key))):
                raise ValueError(f'"{key}" is missing or of the wrong kind')
        return cls(**known)


def read_report(folder: Path) -> Report:
    path = folder / REPORT
    try:
        return Report.from_json(path.read_bytes(), path)
    except InputError:
        raise
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(
            f"{folder}: there is no {REPORT} here. Give the folder that `fracpde run` wrote."
        ) from None
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(
            f"{path}: the file is damaged ({error}). Run the case again with --overwrite."
        ) from None


def require_known_format(number: object, source: Path) -> None:
    if not isinstance(number, int):
        raise ValueError("it states no format")
    if number > FORMAT:
        raise InputError(
            f"{source}: it has format {number}, from a newer fracpde; this one reads up to format {FORMAT}. "
            "Upgrade fracpde."
        )


def strict_json(value: object) -> str:
    """JSON that any parser takes: a number that is not finite becomes null, and a function its name."""
    return json.dumps(_plain(value), indent=2, allow_nan=False)


def _plain(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    return getattr(value, "__name__", str(value))
