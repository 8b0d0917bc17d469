"""A table for readers. `writers.py` sets it as Markdown or LaTeX, and the site's template as HTML."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import Literal

from bokehbench.protocol.measures import Column


@dataclass(frozen=True)
class Cell:
    text: str = ""
    emphasis: Literal["", "best", "second"] = ""
    marks: str = ""
    citation_key: str = ""
    detail: str = ""  # which only the site has room for
    method: str = ""  # that it names


@dataclass(frozen=True)
class TableColumn:
    head: str
    cells: Sequence[Cell]
    group: str = ""  # a heading over its neighbours too
    score: Column | None = None  # that the head names
    is_text: bool = False


@dataclass(frozen=True)
class Table:
    columns: Sequence[TableColumn]
    title: str = ""
    notes: Sequence[str] = ()
    sections: Mapping[int, str] = field(default_factory=dict)  # a rule before these rows, with any heading

    @property
    def rows(self) -> list[tuple[Cell, ...]]:
        return list(zip(*(column.cells for column in self.columns)))

    @property
    def groups(self) -> list[tuple[str, int]]:
        """Return each heading, and how many columns it spans. If no column has a heading, return None."""
        spans = [(group, len(list(alike))) for group, alike in groupby(column.group for column in self.columns)]
        return spans if any(group for group, _ in spans) else []
