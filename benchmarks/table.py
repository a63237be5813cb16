"""A part's figures, as Markdown that can be pasted into the docs."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field


@dataclass
class Table:
    title: str
    columns: Sequence[str]
    rows: list[Sequence[str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def add(self, *cells: str) -> None:
        if len(cells) != len(self.columns):
            raise ValueError(f"{len(cells)} cells do not fit {len(self.columns)} columns")
        self.rows.append(cells)

    def markdown(self) -> str:
        lines = [_line(self.columns), "|---" * len(self.columns) + "|", *map(_line, self.rows)]
        return "\n\n".join([f"### {self.title}", "\n".join(lines), *self.notes])


def figure(value: float, unit: str = "") -> str:
    """Three significant digits, and every digit before the point."""
    text = f"{value:,.0f}" if abs(value) >= 99.95 else f"{value:#.3g}"
    return f"{text} {unit}".rstrip()


def _line(cells: Iterable[str]) -> str:
    return f"| {' | '.join(cells)} |"
