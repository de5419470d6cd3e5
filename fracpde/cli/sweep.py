"""What `fracpde sweep` reads from its options, and what it prints."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from fracpde.casefile.case import Case
from fracpde.cli.summaries import count, show_line, show_table
from fracpde.errors import InputError
from fracpde.studies.sweeping.run import main_columns
from fracpde.studies.sweeping.sweep import PICTURE, TABLE, sweep

_MOST_ROWS, _MOST_COLUMNS = 30, 5


def sweep_and_show(case: Case, options: Sequence[str], folder: Path) -> None:
    vary: dict[str, list[float | str]] = {}
    for text in options:
        name, _, values = (part.strip() for part in text.partition("="))
        if not (name and all(map(str.strip, values.split(",")))) or name in vary:
            raise InputError(f"--vary {text}: give each name once with its values, as in alpha=0.5,0.7,0.9.")
        vary[name] = [_value(value.strip()) for value in values.split(",")]
    result = sweep(case, vary, output=folder, progress=True)
    failed, table = sum(bool(run.failure) for run in result.runs), result.table
    show_line(
        f"Swept {count(len(result.runs), 'combination')}"
        + f"; {result.reused} had been run before" * bool(result.reused)
        + f"; {failed} failed" * bool(failed)
        + "."
    )
    events = dict.fromkeys(name for run in result.runs for name in run.events)
    names = [*events, *main_columns(result.runs)][:_MOST_COLUMNS]
    rows = (
        [*map(str, run.values.values()), *(_cell(table[name][k], run.failure) for name in names)]
        for k, run in enumerate(result.runs)
    )
    if len(result.runs) <= _MOST_ROWS:
        show_table([*result.runs[0].values, *names], rows)
    show_line(f"Look at {folder / PICTURE}. All last values are in {folder / TABLE}.")


def _value(text: str) -> float | str:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text


def _cell(value: float | None, failure: str | None) -> str:
    return "failed" if failure else "none" if value is None else f"{value:.6g}"
