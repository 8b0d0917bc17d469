"""A table as Markdown, and as LaTeX."""

from collections.abc import Iterator, Sequence
from itertools import accumulate

from tabulate import tabulate

from bokehbench.base.markup import latex, markdown
from bokehbench.leaderboard.table import Cell, Table, TableColumn

LATEX_NEEDS = r"% Needs \usepackage{booktabs,graphicx}."
_STYLES = {"best": r"\textbf", "second": r"\underline"}


def as_markdown(*tables: Table) -> str:
    """Padded, so that it also reads well in a terminal. The tables' notes follow them all, each once."""
    parts = []
    for table in tables:
        if table.title:
            parts.append(f"### {markdown(table.title)}")
        heads = [markdown(": ".join(filter(None, (column.group, column.head)))) for column in table.columns]
        rows = [[markdown(f"{cell.text or '-'} {cell.marks}") for cell in row] for row in table.rows]
        sides = ["left" if column.is_text else "right" for column in table.columns]
        parts.append(tabulate(rows, heads, "pipe", disable_numparse=True, colalign=sides if rows else None))
    notes = dict.fromkeys(markdown(note) for table in tables for note in table.notes)
    return "\n\n".join([*parts, "\n".join(notes)]).strip()


def as_latex(tables: Sequence[Table], caption: str, label: str = "") -> str:
    """One float with these tables, one under the other. The caption is LaTeX already."""
    is_wide = any(len(table.columns) > 4 for table in tables)
    environment = "table*" if is_wide else "table"
    lines = [rf"\begin{{{environment}}}[t]", r"\centering", rf"\caption{{{caption}}}"]
    if label:
        lines.append(rf"\label{{{label}}}")
    lines.append(r"\small\setlength{\tabcolsep}{5pt}")
    for table in tables:
        lines += [r"\par\smallskip", *_tabular(table)]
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
    return f"{latex(score.label)}${region}{arrow}$"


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
