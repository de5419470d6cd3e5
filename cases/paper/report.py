"""Where the tables and figures go."""

import csv
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

Rows = Mapping[float, Sequence[float]]


@dataclass(frozen=True)
class Report:
    folder: Path
    quick: bool

    def rows(self, published: Rows, quick_count: int = 2) -> list[float]:
        """The rows to compute: the first, cheapest ones in the quick form."""
        return list(published)[: quick_count if self.quick else None]

    def table(
        self,
        name: str,
        title: str,
        heads: Sequence[str],
        ours: Rows,
        paper: Rows,
        *,
        digits: int = 5,
        rates: bool = False,
        extra: Mapping[str, Mapping[float, str]] | None = None,
    ) -> None:
        """Print a table beside the paper's, and save it as Markdown and CSV.

        `rates` adds the observed orders of convergence, and `extra` further columns of text.
        """
        extra = extra or {}
        parts = ("paper", "order") if rates else ("paper",)
        lines = [[heads[0], *(text for head in heads[1:] for text in (head, *parts)), *extra]]
        lines.append(["---"] * len(lines[0]))
        for coarser, row in zip([None, *ours], ours, strict=False):
            cells = [f"{row:g}"]
            for column, value in enumerate(ours[row]):
                cells += [
                    f"{value:.{digits - 1}e}",
                    f"{paper[row][column]:.{digits - 1}e}" if row in paper else "",
                ]
                if rates:
                    cells.append(
                        f"{math.log(ours[coarser][column] / value, row / coarser):.2f}" if coarser else ""
                    )
            lines.append(cells + [texts.get(row, "") for texts in extra.values()])
        text = f"{title}\n\n" + "".join(f"| {' | '.join(cells)} |\n" for cells in lines)
        print(text, flush=True)
        (self.folder / f"{name}.md").write_text(text, encoding="utf-8")

        with (self.folder / f"{name}.csv").open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            writer.writerow([heads[0], "column", "fracpde", "paper"])
            for row, values in ours.items():
                published = paper.get(row, [""] * len(values))[: len(values)]
                writer.writerows([row, *entry] for entry in zip(heads[1:], values, published, strict=True))

    @contextmanager
    def figure(self, name: str, title: str, rows: int, columns: int) -> Iterator[list[Axes]]:
        figure = Figure(figsize=(4.2 * columns, 3.2 * rows + 0.3), layout="constrained")
        figure.suptitle(title)
        yield list(figure.subplots(rows, columns, squeeze=False).flat)
        figure.savefig(self.folder / f"{name}.png", dpi=60 if self.quick else 100)
