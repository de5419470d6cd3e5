"""The progress bar of a run, and the status line of a fit."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from time import perf_counter

from fracpde.model.options.schedule import Schedule
from fracpde.system.step import Step

_LOG_SECONDS = 5.0


@contextmanager
def progress_bar(schedule: Schedule, first: Step) -> Iterator[Callable[[Step], None]]:
    """Give a recorder that redraws the bar on standard error. No thread competes with the steps."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn, TimeRemainingColumn

    def describe(step: Step) -> str:
        return f"t = {step.time:.4g} of {schedule.end:.4g}, step {step.number:,}"

    console = Console(stderr=True)
    if console.is_jupyter and find_spec("ipywidgets") is None:  # rich draws into a widget.
        with _plain_line() as write:
            write(describe(first))
            yield lambda step: write(describe(step))
        return

    # Under a tolerance the steps grow, so the rate so far says nothing about the time that is left.
    remaining = [TimeRemainingColumn(), TextColumn("left")] if schedule.steps else []
    bar = Progress(
        BarColumn(bar_width=20),
        TextColumn("{task.description}"),
        TimeElapsedColumn(),
        *remaining,
        console=console,
        auto_refresh=False,
        transient=True,
        redirect_stdout=False,
    )
    task = bar.add_task(describe(first), total=schedule.end, completed=first.time)  # type: ignore[arg-type]

    def show(step: Step) -> None:
        with suppress(OSError):  # A terminal that has gone away is no reason to lose a run.
            bar.update(task, completed=step.time, description=describe(step), refresh=True)

    if not (bar.console.is_terminal or bar.console.is_jupyter):
        yield lambda step: None
        return
    bar.start()
    try:
        yield show
    finally:
        with suppress(OSError):
            bar.stop()


@contextmanager
def status_line(is_shown: bool) -> Iterator[Callable[[str], None]]:
    """Give a function that shows a line on standard error. A log file gets one every few seconds."""
    if not is_shown:
        yield lambda text: None
        return
    from rich.console import Console
    from rich.live import Live
    from rich.text import Text

    console, due = Console(stderr=True), perf_counter() + _LOG_SECONDS
    if console.is_jupyter:
        with _plain_line() as write:
            yield write
        return
    live = Live(console=console, auto_refresh=False, transient=True, redirect_stdout=False)

    def show(text: str) -> None:
        nonlocal due
        with suppress(OSError):
            if console.is_terminal:
                live.start()
                live.update(Text(text), refresh=True)
            elif perf_counter() >= due:
                console.out(text, highlight=False)
                due = perf_counter() + _LOG_SECONDS

    try:
        yield show
    finally:
        with suppress(OSError):
            live.stop()


@contextmanager
def _plain_line() -> Iterator[Callable[[str], None]]:
    """Give a function that overwrites one line of text. The line is erased at the end."""

    def write(text: str) -> None:
        # Notebooks paint standard error as a warning.
        with suppress(OSError):
            sys.stdout.write(f"\r{text:<60}")
            sys.stdout.flush()

    try:
        yield write
    finally:
        write(" " * 60 + "\r")
