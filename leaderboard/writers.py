"""A table as plain text, as Markdown, and as LaTeX."""

from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate, groupby

from tabulate import tabulate

from bokehbench.base.markup import latex, markdown
from bokehbench.leaderboard.table import Cell, Table, TableColumn

LATEX_NEEDS = r"% Needs \usepackage{booktabs,graphicx}."
_STYLES = {"best": r"\textbf", "second": r"\underline"}
# In pt: a column of a two-column paper, with the tenth by which a table may shrink; a letter; and a cell's margins.
_ONE_COLUMN, _LETTER, _MARGINS = 260, 4.6, 10


def as_text(*tables: Table) -> str:
    """Set the tables for a terminal, where nothing is escaped. Each is followed by its notes."""
    return _piped(tables, _printable, "", "orgtbl")


def as_markdown(*tables: Table) -> str:
    """Set the tables as Markdown. Each is followed by its notes."""
    return _piped(tables, markdown, "### ", "pipe")


def _printable(text: str) -> str:
    return "".join(filter(str.isprintable, " ".join(text.split())))


def _piped(tables: Sequence[Table], escape: Callable[[str], str], title_mark: str, style: str) -> str:
    parts = []
    for table in tables:
        if table.title:
            parts.append(title_mark + escape(table.title))
        heads = [escape(": ".join(filter(None, (column.group, column.head)))) for column in table.columns]
        rows = [[escape(f"{cell.text} {cell.marks}") for cell in row] for row in table.rows]
        sides = ["left" if column.is_text else "right" for column in table.columns]
        parts.append(tabulate(rows, heads, style, disable_numparse=True, colalign=sides if rows else None))
        if table.notes:
            parts.append("\n".join(map(escape, table.notes)))
    return "\n\n".join(parts)


def _width_pt(table: Table) -> float:
    """Estimate how wide LaTeX sets a table. A heading over several columns may widen them."""

    def letters(cell: Cell) -> int:
        return len(cell.text) + len(cell.marks.strip("*")) + (4 if cell.citation_key else 0)

    width = 0.0
    for group, columns in groupby(table.columns, lambda column: column.group):
        longest = [max([len(column.head) + 1, *map(letters, column.cells)]) for column in columns]
        width += max(_LETTER * sum(longest) + _MARGINS * len(longest), _LETTER * len(group) + _MARGINS)
    return width


def as_latex(tables: Sequence[Table], caption: str, label: str) -> str:
    """Set one float with these tables, one under the other. It spans two columns only if they need the room.

    The caption is LaTeX already.
    """
    is_wide = any(_width_pt(table) > _ONE_COLUMN for table in tables)
    environment = "table*" if is_wide else "table"
    lines = [rf"\begin{{{environment}}}[t]", r"\centering", rf"\caption{{{caption}}}", rf"\label{{{label}}}"]
    lines.append(r"\small\setlength{\tabcolsep}{5pt}")
    for table in tables:
        lines += [r"\par\medskip", *_tabular(table)]
    return "\n".join([*lines, rf"\end{{{environment}}}", ""])


def latex_cell(cell: Cell) -> str:
    text = latex(cell.text) or "--"
    if cell.text[:1] == "-":
        text = f"$-${text[1:]}"
    if cell.emphasis:
        text = f"{_STYLES[cell.emphasis]}{{{text}}}"
    marks = "".join(f"$^{mark}$" if mark in "*?" else latex(mark) for mark in cell.marks)
    if cell.marks == "*":  # it must not move its figure out of line
        marks = rf"\rlap{{{marks}}}"
    return text + marks + (rf"~\cite{{{cell.citation_key}}}" if cell.citation_key else "")


def _latex_head(column: TableColumn) -> str:
    score = column.score
    if score is None:
        return latex(column.head)
    region = rf"_\mathrm{{{score.region}}}" if score.region else ""
    arrow = r"\downarrow" if score.lower_is_better else r"\uparrow"
    return f"{latex(score.label)}${region}{{{arrow}}}$"


def _tabular(table: Table) -> Iterator[str]:
    yield r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%"
    yield rf"\begin{{tabular}}{{{''.join('l' if column.is_text else 'c' for column in table.columns)}}}"
    yield r"\toprule"
    if groups := table.groups:
        yield " & ".join(rf"\multicolumn{{{span}}}{{c}}{{{latex(group)}}}" for group, span in groups) + r" \\"
        ends = accumulate(span for _, span in groups)
        yield " ".join(rf"\cmidrule(lr){{{end - span + 1}-{end}}}" for (group, span), end in zip(groups, ends) if group)
    yield " & ".join(map(_latex_head, table.columns)) + r" \\"
    for number, row in enumerate(table.rows):
        if number == 0 or number in table.sections:
            yield r"\midrule"
        if heading := table.sections.get(number):
            yield rf"\multicolumn{{{len(row)}}}{{l}}{{\emph{{{latex(heading)}}}}} \\"
        yield " & ".join(map(latex_cell, row)) + r" \\"
    yield r"\bottomrule"
    yield r"\end{tabular}}"
