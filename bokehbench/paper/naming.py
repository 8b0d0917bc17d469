"""How a paper names and groups its rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

from bokehbench.base.markup import unsettable
from bokehbench.errors import BokehError
from bokehbench.leaderboard.standing import Standing
from bokehbench.leaderboard.table import Cell
from bokehbench.leaderboard.views import by_method, title_cell
from bokehbench.leaderboard.writers import latex_cell
from bokehbench.paper.comparison import Comparison

SECTIONS = ("Classical", "Learned", "Authors' models", "Other methods")


@dataclass(frozen=True)
class Names:
    """Each row's title, marks and citation. They stand wherever its name does."""

    cells: Mapping[str, Cell]

    @classmethod
    def of(cls, comparisons: Sequence[Comparison], titles: Sequence[str]) -> Self:
        methods = by_method([one.board for one in comparisons])
        cells = {}
        for comparison in comparisons:
            own = [comparison.own, *comparison.variants]
            if len(titles) > len(own):
                raise BokehError("give at most one --title for each --method, in the same order.")
            for one in comparison.baselines:
                cells[one.name] = replace(title_cell(*methods[one.name]), citation_key=one.citation_key)
            for number, one in enumerate(own):
                title = titles[number] if number < len(titles) else one.title
                cells[one.name] = replace(title_cell(*methods[one.name]), text=title)
        for name, cell in cells.items():
            if letters := unsettable(cell.text):
                raise BokehError(
                    f"pdflatex cannot set the letter {letters[0]} of '{cell.text}'; give another --title, "
                    f"or score {name} under another --name."
                )
        return cls(cells)

    def plain(self, one: Standing) -> str:
        cell = self.cells[one.name]
        return f"{cell.text} {cell.marks}".rstrip()

    def latex(self, one: Standing, cited: bool = False) -> str:
        cell = self.cells[one.name]
        return latex_cell(cell if cited else replace(cell, citation_key=""))


def section_of(one: Standing) -> str:
    classical, learned, authors, others = SECTIONS
    if one.variant is None:
        return authors if one.record.card.paper or one.record.card.bibtex else others
    if one.variant.has_authors_weights and not one.variant.is_stand_in:
        return authors
    return learned if one.variant.networks else classical
