"""The table, the sentences and the figure's caption, as LaTeX."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

import bokehbench
from bokehbench.base.markup import latex
from bokehbench.catalogue import DEPTH_MODEL, builtin_of
from bokehbench.leaderboard import text
from bokehbench.leaderboard.boards import Board, Standing
from bokehbench.leaderboard.latex import column_head, placed, tabular, with_marks
from bokehbench.leaderboard.suites import set_name
from bokehbench.leaderboard.tables import Tables, board_notes
from bokehbench.measures import Column, known_metrics
from bokehbench.paper.comparison import Comparison, Difference
from bokehbench.paper.pictures import Case
from bokehbench.tracks import CLEAN, TrackName, describe_track

_BOKEHBENCH = rf"bokehbench {bokehbench.__version__}~\cite{{bokehbench}}"


def cited(tex: str) -> list[str]:
    return re.findall(r"\\cite\{(\w+)\}", tex)


def proper_name(standing: Standing) -> str:
    spec = builtin_of(standing.name) if standing.record.origin == "built-in" else None
    options = standing.name.partition(",")[2]
    if not (spec and spec.title):
        return standing.name
    return f"{spec.title} ({options})" if options else spec.title


def _cited_name(standing: Standing) -> str:
    spec = builtin_of(standing.name) if standing.record.origin == "built-in" else None
    return latex(proper_name(standing)) + (rf"~\cite{{{spec.cite}}}" if spec and spec.cite else "")


def _where(board: Board) -> str:
    name = set_name(board.record.dataset, board.record.dataset_id)
    return f"{latex(name)} ({board.scenes} scene{'' if board.scenes == 1 else 's'}, {board.images} images)"


def _track(board: Board) -> str:
    """A sentence on what the methods were given."""
    track = board.record.track
    if track == CLEAN and not board.record.fitted:
        return "Every method gets the true disparity."
    cite = r" The depth model is DPT~\cite{ranftl2021dpt}." if TrackName.parse(track).argument == DEPTH_MODEL else ""
    return latex(describe_track(track)[1]) + cite


def table(
    tables: Tables,
    comparisons: Sequence[Comparison],
    columns: Sequence[Sequence[Column]],
    title: str,
    time: bool,
    parameters: bool,
) -> str:
    first, boards = comparisons[0], [one.board for one in comparisons]
    baselines = {one.name: one for comparison in comparisons for one in comparison.baselines}
    shown = [*reversed(baselines.values()), first.own]
    rows = [{row["method"]: row for row in tables.rows_of(board)} for board in boards]
    facts = [next(found[one.name] for found in rows if one.name in found) for one in shown]
    names = [*map(_cited_name, shown[:-1]), latex(title)]
    lines = [[name + with_marks(text.label(row).removeprefix(row["method"]))] for name, row in zip(names, facts)]
    for comparison, own_columns, found in zip(comparisons, columns, rows):
        listed = [found.get(one.name) for one in shown[:-1]] + [found[comparison.own.name]]
        for column in own_columns:
            for line, cell in zip(lines, _cells(comparison, column, listed)):
                line.append(cell)
    groups = [(_where(board), list(map(column_head, own))) for board, own in zip(boards, columns)]
    costs = {"Time (s)": _seconds} if time else {}
    costs |= {"Parameters": _parameters} if parameters else {}
    if costs:
        groups.append(("", list(costs)))
        lines = [[*line, *(cost(row) for cost in costs.values())] for line, row in zip(lines, facts)]
    body = [" & ".join(line) + r" \\" for line in lines]
    caption = " ".join(_caption(boards, [column for own in columns for column in own], facts, title, time))
    return "\n".join(
        [
            r"% Needs \usepackage{booktabs,graphicx}.",
            r"\begin{table*}[t]",
            r"\centering",
            rf"\caption{{{caption}}}",
            r"\label{tab:bokehbench}",
            r"\smallskip",
            *tabular(groups, [*body[:-1], r"\midrule", body[-1]]),
            r"\end{table*}",
            "",
        ]
    )


def _cells(comparison: Comparison, column: Column, rows: Sequence[Any]) -> Iterator[str]:
    podium, differences = text.podium(filter(None, rows), column), comparison.differences(column)
    for row in rows:
        difference = row and differences.get(row["method"])
        star = r"\rlap{$^*$}" if difference and difference.is_significant else ""
        yield placed(row, column, podium) + star if row else "--"


def _seconds(row: Any) -> str:
    seconds = row["lens_seconds"] + row["prepare_seconds"] * row["scenes"] / row["images"]
    return "--" if pd.isna(seconds) else f"{seconds:.2f}"


def _parameters(row: Any) -> str:
    return "--" if pd.isna(row["parameters"]) else f"{row['parameters'] / 1e6:.2f}M"


def _caption(
    boards: Sequence[Board], columns: Sequence[Column], rows: Sequence[Any], title: str, time: bool
) -> Iterator[str]:
    yield f"Results on {' and '.join(map(_where, boards))}, scored with {_BOKEHBENCH}."
    yield _track(boards[0])
    yield from (latex(line) for line in dict.fromkeys(line for board in boards for line in board_notes(board)))
    for region, where in {column.region: column.where for column in columns if column.region}.items():
        yield f"The subscript {region} means {latex(where)}."
    metrics = [
        metric for metric in known_metrics().values() if metric.cite and any(c.metric == metric.name for c in columns)
    ]
    if metrics:
        yield "Metrics: " + ", ".join(rf"{metric.label}~\cite{{{metric.cite}}}" for metric in metrics) + "."
    yield "The best is bold and the second underlined."
    yield rf"$^*$~Differs from {latex(title)} in a paired $t$-test over scenes ($p < 0.05$, Holm-corrected by column)."
    used = "".join(map(text.marks, rows))
    yield from (with_marks(f"{mark} {note}") for mark, note in text.MARKS.items() if mark in used)
    yield from map(latex, text.outdated(rows))
    if time:
        machines = sorted({machine for row in rows for machine in row["hardware"].split("; ") if machine})
        caveat = " They are from different machines, and do not compare exactly." if len(machines) > 1 else ""
        yield f"Times are for one image, on {latex('; '.join(machines) or 'an unknown machine')}.{caveat}"


def sentences(comparisons: Sequence[Comparison], title: str) -> str:
    paragraphs = [" ".join(_paragraph(one, latex(title))) for one in comparisons]
    method = (
        "Intervals are 95\\% bootstrap intervals over scenes. The $p$-values are of two-sided paired $t$-tests over "
        f"scenes, with Holm's correction over the comparisons of {latex(title)} on each set."
    )
    if any(one.board.scenes < text.FEW_SCENES for one in comparisons):
        method += " On so few scenes the intervals are too narrow, and the tests tell few methods apart."
    return "\n\n".join([*paragraphs, rf"Table~\ref{{tab:bokehbench}} has all the scores. {method}"]) + "\n"


def _paragraph(comparison: Comparison, title: str) -> Iterator[str]:
    board, column, baselines = comparison.board, comparison.board.ranking, comparison.baselines
    differences, sign = comparison.differences(column), -1 if column.lower_is_better else 1
    score = _amount(comparison.own.means[column.name].mean(), column)
    place = 1 + sum(sign * one.mean < 0 for one in differences.values())
    yield f"On {_where(board)} of {_BOKEHBENCH}, the {latex(column.title)} of {title} is {score},"
    yield f"which is place {place} of the {len(baselines) + 1} methods compared. {_track(board)}"
    best = differences[baselines[0].name]
    way = (
        "level with"
        if best.mean == 0
        else f"{_amount(abs(best.mean), column)} {'better' if sign * best.mean > 0 else 'worse'} than"
    )
    yield f"That is {way} the best baseline, {_cited_name(baselines[0])}{_evidence(best, column)}."
    if board.scenes < 2:
        yield "One scene allows no test of significance."
        return
    kinds = {
        "is significantly better than": 1,
        "is significantly worse than": -1,
        "does not differ significantly from": 0,
    }
    for words, kind in kinds.items():
        named = [
            one
            for one in baselines
            if (d := differences[one.name]).is_significant * math.copysign(1, sign * d.mean) == kind
        ]
        if named:
            names = [_cited_name(one) for one in named]
            yield f"It {words} {'; '.join(names[:-1]) + ' and ' if names[:-1] else ''}{names[-1]}."


def _amount(value: float, column: Column) -> str:
    return f"${text.figure(value, column)}$" + (f"~{latex(column.unit)}" if column.unit else "")


def _evidence(difference: Difference, column: Column) -> str:
    if math.isnan(difference.low):
        return ""
    mean, low, high = (f"${value:+.{column.digits}f}$" for value in difference[:3])
    p = "p < 0.001" if difference.p < 0.001 else f"p = {difference.p:.3f}"
    return rf" (difference {mean}, 95\% interval {low} to {high}, ${p}$)"


def figure_caption(comparison: Comparison, title: str, cases: Sequence[Case]) -> str:
    column, lines = comparison.board.ranking, [f"Images of {_where(comparison.board)}."]
    if cases[0].title:
        lines.append(
            f"They are the median, best and worst case for {latex(title)}, by its lead in {latex(column.title)} over "
            f"the best baseline, {latex(proper_name(comparison.baselines[0]))}."
        )
    else:
        lines.append("They were chosen by the authors.")
    where = "chosen by the authors" if any(case.crop for case in cases) else "where the methods together err most"
    lines.append(f"Under each picture are a crop, {where}, and its error. Figures are {latex(column.title)}.")
    return "\n".join(
        [
            r"\begin{figure*}[t]",
            r"\centering",
            r"\includegraphics[width=\linewidth,height=0.85\textheight,keepaspectratio]{figure.pdf}",
            rf"\caption{{{' '.join(lines)}}}",
            r"\label{fig:bokehbench}",
            r"\end{figure*}",
            "",
        ]
    )
