"""Tables of measurements, as Markdown and as a picture."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path


@dataclass(frozen=True)
class Ratio:
    """A figure of ours beside a peer's from the same run, and the most that their ratio may be."""

    ours: float
    theirs: float | None
    target: float | None = None
    unit: str = "s"

    @property
    def value(self) -> float | None:
        return None if self.theirs is None else self.ours / self.theirs

    @property
    def missed(self) -> bool:
        return None not in (self.value, self.target) and self.value > self.target

    def __str__(self) -> str:
        own = f"{self.ours:.{3 if self.ours < 999 else 4}g} {self.unit}".strip()
        if self.value is None:
            return f"({own})"
        return f"{self.value:#.3g} ({own})" + (" **missed**" if self.missed else "")


@dataclass
class Table:
    """Cells, by the labels that begin their row and by the heading of their column."""

    title: str
    labels: list[str]
    cells: dict[tuple[str, ...], dict[str, object]] = field(default_factory=dict)

    def put(self, row: Sequence[str], column: str, cell: object) -> None:
        self.cells.setdefault(tuple(row), {})[column] = cell

    def add(self, row: Sequence[str], cells: dict[str, object]) -> None:
        self.cells.setdefault(tuple(row), {}).update(cells)

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(column for line in self.cells.values() for column in line))

    @property
    def misses(self) -> int:
        cells = (cell for line in self.cells.values() for cell in line.values())
        return sum(isinstance(cell, Ratio) and cell.missed for cell in cells)

    def __str__(self) -> str:
        header = [*self.labels, *self.columns]
        lines = [header, ["---"] * len(header)]
        for row, line in self.cells.items():
            lines.append([*row, *(str(line.get(column, "")) for column in self.columns)])
        return "\n".join([f"### {self.title}\n", *(f"| {' | '.join(line)} |" for line in lines)])

    def draw(self, path: Path) -> None:
        """Draw a table of ratios: a bar for each cell, and a tick at each row's target."""
        from matplotlib.figure import Figure

        figure = Figure(figsize=(8, 4.6), layout="constrained")
        axes, height = figure.subplots(), 0.8 / len(self.columns)
        for place, column in enumerate(self.columns):
            values = [line[column].value or float("nan") for line in self.cells.values()]
            positions = [row - 0.4 + (place + 0.5) * height for row in range(len(values))]
            axes.barh(positions, values, height, label=column, color=f"C{place}")
        for row, line in enumerate(self.cells.values()):
            target = line[self.columns[0]].target
            axes.vlines(target, row - 0.45, row + 0.45, "black", label=None if row else "target")
        names = [f"{row[0].strip('`')}\nover {row[1]}" for row in self.cells]
        axes.set_yticks(range(len(names)), names, fontsize=9)
        axes.invert_yaxis()
        axes.set(title=self.title, xlabel="shorter is faster")
        axes.spines[["top", "right"]].set_visible(False)
        axes.legend(loc="lower right", frameon=False, fontsize=9, ncols=2)
        figure.savefig(path, dpi=110)
