"""Tables with the boards side by side: the summary, the ablation (Peng et al. 2022, Table 3) and robustness."""

from dataclasses import dataclass

import pandas as pd

from bokehbench.base.markup import markdown
from bokehbench.formats.results import ABLATION, CLEAN
from bokehbench.leaderboard.text import LABELS, figure, label, markdown_table, side_by_side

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

    def markdown(self) -> str:
        return markdown_table(list(map(markdown, self.head)), (list(map(markdown, row)) for row in self.rows))


def ablation_table(table: pd.DataFrame) -> TextTable | None:
    table = table[table.track == ABLATION]
    if table.empty:
        return None
    names, methods = side_by_side(table)
    order, scenes = list(ABLATIONS), table.groupby("dataset").scenes.first()
    methods.sort(key=lambda pair: order.index(pair[0]["method"]) if pair[0]["method"] in order else len(order))
    rows = [
        [ABLATIONS.get(first["method"], first["method"]), *(_joined(row, list(LABELS)) for row in found)]
        for first, found in methods
    ]
    heads = [f"{name.removesuffix(f' ({ABLATION})')}, {scenes[name]} scenes" for name in names]
    return TextTable([" / ".join(LABELS.values()), *heads], rows)


def summary_table(table: pd.DataFrame) -> TextTable | None:
    return _compact(table[table.track == CLEAN], ["psnr", "psnr_ob", "lpips"])


def robustness_table(table: pd.DataFrame) -> TextTable | None:
    return _compact(table[~table.track.isin([CLEAN, ABLATION])], ["psnr", "psnr_ob"])


def _compact(table: pd.DataFrame, metrics: list[str]) -> TextTable | None:
    if table.empty:
        return None
    (names, methods), scenes = side_by_side(table), table.groupby("dataset").scenes.first()
    rows = [[label(first), *(_joined(row, metrics) for row in found)] for first, found in methods]
    return TextTable(
        [" / ".join(LABELS[metric] for metric in metrics), *(f"{name}, {scenes[name]} scenes" for name in names)], rows
    )


def _joined(row: dict | None, metrics: list[str]) -> str:
    if row is None or row["status"] == "incomplete":
        return "incomplete" if row else ""
    return " / ".join(figure(row[metric], metric) or "-" for metric in metrics)
