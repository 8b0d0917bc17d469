"""Tables with the boards side by side: overall, summary, ablation (Peng et al. 2022, Table 3) and robustness."""

from dataclasses import dataclass, field

import pandas as pd

from bokehbench.base.markup import markdown
from bokehbench.formats.results import ABLATION, CLEAN
from bokehbench.leaderboard.overall import JOINER
from bokehbench.leaderboard.tables import Tables
from bokehbench.leaderboard.text import LABELS, figure, headings, label, markdown_table, outdated, side_by_side, span

ABLATIONS = {
    "mpib": "default: classical fill, 32 planes, normalised",
    "mpib,inpainter=network": "inpainter: compact Fourier network",
    "mpib,planes=8": "8 planes",
    "mpib,planes=16": "16 planes",
    "mpib,planes=64": "64 planes",
    "mpib,normalise=false": "no weight normalisation",
}


@dataclass(frozen=True)
class TextTable:
    head: list[str]
    rows: list[list[str]]
    notes: list[str] = field(default_factory=list)

    def markdown(self) -> str:
        table = markdown_table(list(map(markdown, self.head)), (list(map(markdown, row)) for row in self.rows))
        return "\n\n".join([table, *map(markdown, self.notes)])


def ablation_table(table: pd.DataFrame) -> TextTable | None:
    table = table[table.track == ABLATION]
    if table.empty:
        return None
    (_, methods), order = side_by_side(table), list(ABLATIONS)
    methods.sort(key=lambda pair: order.index(pair[0]["method"]) if pair[0]["method"] in order else len(order))
    rows = [
        [ABLATIONS.get(first["method"], first["method"]), *(_joined(row, list(LABELS)) for row in found)]
        for first, found in methods
    ]
    heads = [head.replace(f" ({ABLATION})", "") for head in headings(table)]
    return TextTable([" / ".join(LABELS.values()), *heads], rows, outdated(table))


def overall_tables(tables: Tables) -> list[TextTable]:
    """One table; or with boards longer than the lite ones, one of each length."""
    found = []
    for joined, ranking in tables.overall.groupby("boards", sort=False):
        boards = tables.leaderboard[tables.leaderboard.dataset.isin(joined.split(JOINER))]
        _, methods = side_by_side(boards)
        cells = {
            first["method"]: [label(first), *(_joined(row, ["psnr_ob"]) for row in rows)] for first, rows in methods
        }
        rows = [
            [*cells[row["method"]], figure(row["psnr_ob"], "psnr_ob"), span(row, "psnr_ob"), _overall_rank(row)]
            for row in ranking.to_dict("records")
        ]
        head = ["Boundary PSNR", *headings(boards), "Mean", "95%", "Rank (95%)"]
        found.append(TextTable(head, rows, outdated(boards)))
    return found


def _overall_rank(row: dict) -> str:
    if pd.isna(row["rank"]):
        return "lacks a set"
    if pd.isna(row["rank_low"]):
        return str(row["rank"])
    low, high = row["rank_low"], row["rank_high"]
    return f"{row['rank']} ({low if low == high else f'{low} to {high}'})"


def agreement_table(tables: Tables) -> TextTable | None:
    rows = [
        [f"{row.dataset} and {row.other}", str(row.methods), f"{row.spearman:.2f}"]
        for row in tables.agreement.itertuples()
    ]
    return TextTable(["Sets", "Methods", "Rank correlation (Spearman)"], rows) if rows else None


def summary_table(table: pd.DataFrame) -> TextTable | None:
    return _compact(table[table.track == CLEAN], ["psnr", "psnr_ob", "lpips"])


def robustness_table(table: pd.DataFrame) -> TextTable | None:
    return _compact(table[~table.track.isin([CLEAN, ABLATION])], ["psnr", "psnr_ob"])


def _compact(table: pd.DataFrame, metrics: list[str]) -> TextTable | None:
    if table.empty:
        return None
    _, methods = side_by_side(table)
    rows = [[label(first), *(_joined(row, metrics) for row in found)] for first, found in methods]
    return TextTable([" / ".join(LABELS[metric] for metric in metrics), *headings(table)], rows, outdated(table))


def _joined(row: dict | None, metrics: list[str]) -> str:
    if row is None or row["status"] == "incomplete":
        return "incomplete" if row else ""
    return " / ".join(figure(row[metric], metric) or "-" for metric in metrics)
