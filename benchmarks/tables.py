"""Figures as Markdown tables."""


class Table:
    def __init__(self, title: str, *heads: str) -> None:
        self._lines = [f"## {title}", "", _row(heads), _row(["---"] * len(heads))]

    def add(self, *cells: object) -> None:
        self._lines.append(_row([_shown(cell) for cell in cells]))

    def __str__(self) -> str:
        return "\n".join(self._lines) + "\n"


def span(values: list[float]) -> str:
    """The range of repeated measurements."""
    return f"{_shown(min(values))} to {_shown(max(values))}"


def _row(cells: list[str] | tuple[str, ...]) -> str:
    return f"| {' | '.join(cells)} |"


def _shown(cell: object) -> str:
    if isinstance(cell, float):
        return f"{cell:,.0f}" if cell >= 1000 else f"{cell:.1e}" if cell < 1e-3 else f"{cell:.3g}"
    return f"{cell:,}" if isinstance(cell, int) else str(cell)
