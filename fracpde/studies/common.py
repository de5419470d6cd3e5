"""The case and the folder of a study."""

import csv
import io
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from fracpde.casefile.case import Case, load_case
from fracpde.errors import InputError
from fracpde.launcher import launched
from fracpde.model import compatibility
from fracpde.output.folder import Folder
from fracpde.output.text import as_text

_DOTS_PER_INCH = 130


def as_case(case: object, study: str) -> Case:
    """Return the case of a study that starts its own processes."""
    if (launch := launched()) and launch.ranks > 1:
        compatibility.check({"fit": study}, compatibility.RANKS)
    if isinstance(case, str | os.PathLike):
        case = load_case(case)
    if not isinstance(case, Case):
        raise InputError(
            f"case: a {study} cannot take a {type(case).__name__}. Give a case from fracpde.load_case(path), "
            "which can take Python functions as overrides."
        )
    return case


def open_folder(path: Path, files: Iterable[str]) -> Folder:
    """Lock the folder, and refuse it if one of these files would replace one that is not ours."""
    for place in (path, *path.parents):
        if place.exists() and not place.is_dir():
            raise InputError(f"output: {place} is a file. Name a folder for the results.")
    folder = Folder(path)
    try:
        folder.require_free(files)
    except InputError:
        folder.close()
        raise
    return folder


def picture_writer(plot: Callable[[], Any]) -> Callable[[Path], object]:
    return lambda path: plot().savefig(path, format="png", dpi=_DOTS_PER_INCH)


def csv_rows(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """None gives an empty cell. No text is one that a spreadsheet would take for a formula."""
    text = io.StringIO()
    guarded = (
        [as_text(cell) if isinstance(cell, str) else cell for cell in row] for row in (headings, *rows)
    )
    csv.writer(text, lineterminator="\n").writerows(guarded)
    return text.getvalue()


def csv_columns(columns: Mapping[str, Sequence[object]]) -> str:
    return csv_rows(list(columns), zip(*columns.values(), strict=True))
