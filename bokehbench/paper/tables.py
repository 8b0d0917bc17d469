"""A paper's tables: the comparison, the ablation and the breakdowns. Each is a view of the leaderboard's."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from bokehbench.errors import BokehError
from bokehbench.leaderboard import details, views
from bokehbench.leaderboard.standing import Standing
from bokehbench.leaderboard.table import Cell, Table, TableColumn
from bokehbench.paper.comparison import Comparison
from bokehbench.paper.naming import SECTIONS, Names, section_of
from bokehbench.protocol.measures import Column

_MOST_COLUMNS = 9  # of figures, that fit across a two-column page at a readable size


@dataclass(frozen=True)
class Layout:
    comparisons: Sequence[Comparison]
    columns: Sequence[Sequence[Column]]  # of each
    names: Names

    @property
    def rows(self) -> list[Standing]:
        """Return the baselines by section, with the best of each section last, and then the user's method."""
        baselines = {one.name: one for comparison in self.comparisons for one in comparison.baselines}
        in_order = sorted(reversed(baselines.values()), key=lambda one: SECTIONS.index(section_of(one)))
        return [*in_order, self.comparisons[0].own]

    def _of_rows(self, blocks: Sequence[Sequence[TableColumn]]) -> list[Table]:
        *baselines, _ = self.rows
        sections = {section_of(one): number for number, one in reversed(list(enumerate(baselines)))}
        starts = {number: section for section, number in sections.items()} | {len(baselines): ""}
        return [Table([self._titles(self.rows), *columns], sections=starts) for columns in _fitted(blocks)]

    def _titles(self, rows: Sequence[Standing]) -> TableColumn:
        return TableColumn("Method", [self.names.cells[one.name] for one in rows], is_text=True)

    def _names_on(self, comparison: Comparison) -> list[str]:
        return [*(one.name for one in self.rows[:-1]), comparison.own.name]

    def comparison(self, time: bool, parameters: bool) -> list[Table]:
        blocks = []
        for comparison, columns in zip(self.comparisons, self.columns):
            names = self._names_on(comparison)
            scores = [views.score_column(comparison.board, column, names, _set(comparison)) for column in columns]
            blocks.append([_starred(one, names, comparison, comparison.baselines) for one in scores])
        costs = [self._cost("Time (s)", self._seconds)] if time else []
        if parameters:
            costs.append(self._cost("Parameters", _parameters))
        return self._of_rows([*blocks, costs])

    def _cost(self, head: str, text: Callable[[Standing], str]) -> TableColumn:
        return views.text_column(head, map(text, self.rows))

    @cached_property
    def times(self) -> dict[str, details.Times]:
        return details.times(self.comparisons[0].board)

    def _seconds(self, one: Standing) -> str:
        times = self.times.get(one.name)
        seconds = times.each_image(self.comparisons[0].board) if times else math.nan
        return "" if math.isnan(seconds) else f"{seconds:.2f}"

    def breakdown(self, by: str) -> list[Table]:
        blocks = [
            [replace(column, group=_set(one)) for column in views.breakdown_columns(one.board, by, self._names_on(one))]
            for one in self.comparisons
        ]
        if not any(blocks):
            raise BokehError(f"--by {by}: these rows have one {by} or none, so there is nothing to break down.")
        return self._of_rows(blocks)

    def ablation(self) -> list[Table]:
        """Return a table of the full method, and of each variant with its difference from the full method."""
        blocks = []
        for comparison, columns in zip(self.comparisons, self.columns):
            short = [column for column in columns if column in comparison.board.short_columns] or columns
            blocks.append([one for column in short for one in _with_difference(comparison, column)])
        first = self.comparisons[0]
        titles = self._titles([first.own, *first.variants])
        return [Table([titles, *columns], sections={1: ""}) for columns in _fitted(blocks)]


def _set(comparison: Comparison) -> str:
    return comparison.board.set_name


def _with_difference(comparison: Comparison, column: Column) -> Iterator[TableColumn]:
    names = [one.name for one in (comparison.own, *comparison.variants)]
    yield views.score_column(comparison.board, column, names, _set(comparison))
    leads = comparison.differences(column, comparison.variants)
    cells = [Cell(column.figure(-leads[name].estimate.mean or 0, "+") if name in leads else "") for name in names]
    yield _starred(TableColumn("Δ", cells, _set(comparison), column), names, comparison, comparison.variants, False)


def _starred(
    column: TableColumn,
    names: Sequence[str],
    comparison: Comparison,
    family: Sequence[Standing],
    is_score: bool = True,
) -> TableColumn:
    """Put a star on a row that differs significantly from the user's method."""
    assert column.score
    differences = comparison.differences(column.score, family) if comparison.is_tested else {}
    starred = {name for name, difference in differences.items() if difference.is_significant}
    cells = [replace(cell, marks="*") if name in starred else cell for name, cell in zip(names, column.cells)]
    return replace(column, cells=cells, score=column.score if is_score else None)


def _parameters(one: Standing) -> str:
    count = one.record.card.parameters
    return f"{count / 1e6:.2f}M" if count else ""


def _fitted(blocks: Sequence[Sequence[TableColumn]]) -> list[list[TableColumn]]:
    """Set the blocks side by side, and go on underneath where the page ends."""
    lines: list[list[TableColumn]] = [[]]
    for block in blocks:
        if lines[-1] and len(lines[-1]) + len(block) > _MOST_COLUMNS:
            lines.append([])
        lines[-1] += block
    return lines
