"""The captions and the sentences, as LaTeX."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import bokehbench
from bokehbench.base.markup import latex
from bokehbench.leaderboard.boards import Board
from bokehbench.leaderboard.notes import AFTER_MARK, board_notes, fewer_images, over_time, row_notes
from bokehbench.leaderboard.standing import Standing
from bokehbench.leaderboard.statistics import Difference
from bokehbench.leaderboard.views import BREAKDOWNS
from bokehbench.leaderboard.words import listed
from bokehbench.methods.catalogue import DEPTH_MODEL
from bokehbench.paper.cases import Case
from bokehbench.paper.comparison import Comparison
from bokehbench.paper.naming import Names
from bokehbench.paper.tables import Layout
from bokehbench.protocol.measures import Column, known_metrics
from bokehbench.protocol.tracks import Track

_BOKEHBENCH = rf"bokehbench {bokehbench.__version__}~\cite{{bokehbench}}"
_EMPHASIS = "The best is bold and the second underlined."


def _where(board: Board, images: int | None = None) -> str:
    return latex(board.heading(images))


def _best_baseline(comparison: Comparison) -> str:
    """`--against` may have left out the board's best."""
    own = comparison.own, *comparison.variants
    best = next(standing for standing in comparison.board.ranked if standing not in own)
    return "the best baseline" if best is comparison.baselines[0] else "the best of the baselines compared here"


def _given(board: Board) -> str:
    """Say what the methods were given."""
    track = board.track
    if track == Track():
        return "" if board.record.fitted else "Every method that takes a map gets the true disparity."
    cite = r" The depth model is DPT~\cite{ranftl2021dpt}." if track.argument == DEPTH_MODEL else ""
    return latex(track.sentence) + cite


def _about_the_sets(boards: Sequence[Board]) -> Iterator[str]:
    """Describe the sets. A statement that holds for only some of them names those."""
    sets = defaultdict[str, list[str]](list)
    for board in boards:
        sets[_given(board)].append(latex(board.set_name))
    for text, names in sets.items():
        if text:
            yield text if len(sets) == 1 else f"On {listed(names)}: {text[0].lower()}{text[1:]}"
    for board in boards:
        for line in board_notes(board):
            yield latex(line if line.startswith(board.set_name) else f"On {board.set_name}: {line}")


def _about_the_columns(columns: Sequence[Column]) -> Iterator[str]:
    for region, where in {column.region: column.where for column in columns if column.region}.items():
        yield f"The subscript {region} means {latex(where)}."
    used = {column.metric for column in columns}
    yield from over_time(columns)
    if cited := [
        rf"{m.label} follows~\cite{{{m.cite}}}" for m in known_metrics().values() if m.cite and m.name in used
    ]:
        yield f"{listed(cited)}."


def _about_the_regions(layout: Layout) -> Iterator[str]:
    for comparison, columns in zip(layout.comparisons, layout.columns):
        yield from map(latex, fewer_images(comparison.board, columns))


def _about_the_stars(layout: Layout) -> Iterator[str]:
    own = layout.names.latex(layout.comparisons[0].own)
    untested = [latex(one.board.set_name) for one in layout.comparisons if not one.is_tested]
    if len(untested) < len(layout.comparisons):
        yield rf"$^*$~Differs from {own} in a paired $t$-test over scenes ($p < 0.05$, Holm-corrected by column)."
    if untested:
        yield f"There are too few scenes of {listed(untested)} for a statistical test."


def _about_the_rows(layout: Layout, rows: Sequence[Standing]) -> list[str]:
    names = {one.name for one in rows}
    shown = [one for comparison in layout.comparisons for one in comparison.board.standings if one.name in names]
    notes = row_notes(shown, lambda one: layout.names.cells[one.name].text)
    return ["~".join(map(latex, note.split(AFTER_MARK, 1))) for note in notes]


def comparison_caption(layout: Layout, time: bool) -> Iterator[str]:
    boards = [one.board for one in layout.comparisons]
    yield f"Results on {listed(list(map(_where, boards)))}, scored with {_BOKEHBENCH}."
    yield from _about_the_sets(boards)
    yield from _about_the_columns([column for own in layout.columns for column in own])
    yield from _about_the_regions(layout)
    yield _EMPHASIS
    yield from _about_the_stars(layout)
    yield from _about_the_rows(layout, layout.rows)
    if time:
        times = layout.times
        machines = sorted({times[one.name].hardware for one in layout.rows if one.name in times} - {""})
        ran_on = latex("; ".join(machines) or "an unknown machine")
        yield f"Times are for one image of {latex(boards[0].set_name)}, on {ran_on}."
        if len(machines) > 1:
            yield "They are from different machines, and do not compare exactly."


def ablation_caption(layout: Layout) -> Iterator[str]:
    first = layout.comparisons[0]
    sets = listed([_where(one.board) for one in layout.comparisons])
    yield f"Ablation of {layout.names.latex(first.own)} on {sets}."
    yield r"Each $\Delta$ is the score to its left less the full method's."
    yield from _about_the_regions(layout)
    yield from _about_the_stars(layout)
    yield from _about_the_rows(layout, [first.own, *first.variants])


def breakdown_caption(layout: Layout, by: str) -> Iterator[str]:
    boards = [comparison.board for comparison in layout.comparisons]
    counts = [board.images_with(board.ranking, BREAKDOWNS[by]) for board in boards]
    scores = [
        f"{latex(board.ranking.title)} on {_where(board, count)}" for board, count in zip(boards, counts) if count
    ]
    yield f"By {by}: {listed(scores)}."
    yield from _about_the_sets(boards)
    yield _EMPHASIS
    yield from _about_the_rows(layout, layout.rows)


def sentences(layout: Layout) -> str:
    paragraphs = [" ".join(filter(None, _paragraph(one, layout.names))) for one in layout.comparisons]
    ending = [r"Table~\ref{tab:bokehbench} has all the scores."]
    if any(one.is_tested for one in layout.comparisons):
        ending.append(
            r"Intervals are Student's 95\% intervals over scenes. The $p$-values are of two-sided paired $t$-tests, "
            f"with Holm's correction over the comparisons of {layout.names.latex(layout.rows[-1])} on each set."
        )
    return "\n\n".join([*paragraphs, " ".join([*ending, *_about_the_rows(layout, layout.rows)])]) + "\n"


def _paragraph(comparison: Comparison, names: Names) -> Iterator[str]:
    board = comparison.board
    column = board.ranking
    baselines = comparison.baselines
    differences = comparison.differences(column)
    leads = {name: column.sign * one.estimate.mean for name, one in differences.items()}
    place = 1 + sum(lead < 0 for lead in leads.values())
    score = _amount(comparison.own.mean(column), column)
    where = _where(board, board.images_with(column))
    yield f"On {where} of {_BOKEHBENCH}, the {latex(column.title)} of {names.latex(comparison.own)} is {score},"
    yield f"which gives it rank {place} among the {len(baselines) + 1} methods compared."
    yield _given(board)
    best = baselines[0]
    lead = leads[best.name]
    way = f"{_amount(abs(lead), column)} {'better' if lead > 0 else 'worse'} than" if lead else "level with"
    evidence = _evidence(differences[best.name], column) if comparison.is_tested else ""
    yield f"The score is {way} that of {_best_baseline(comparison)}, {names.latex(best, cited=True)}{evidence}."
    if not comparison.is_tested:
        yield "These are too few scenes for a statistical test."
        return
    verdicts = defaultdict[str, list[str]](list)
    for one in reversed(baselines):
        words = "is significantly better than" if leads[one.name] > 0 else "is significantly worse than"
        words = words if differences[one.name].is_significant else "does not differ significantly from"
        verdicts[words].append(names.latex(one, cited=True))
    for words, others in verdicts.items():
        yield f"It {words} {listed(others)}."


def _amount(value: float, column: Column) -> str:
    return f"${column.figure(value)}$" + (f"~{latex(column.unit)}" if column.unit else "")


def _evidence(difference: Difference, column: Column) -> str:
    estimate = difference.estimate
    mean, low, high = (f"${column.figure(value, '+')}$" for value in (estimate.mean, *estimate.interval))
    p = "p < 0.001" if difference.p_holm < 0.001 else f"p = {difference.p_holm:.3f}"
    return rf" (difference {mean}, 95\% interval {low} to {high}, ${p}$)"


def figure_with_caption(layout: Layout, shown: Sequence[Standing], cases: Sequence[Case]) -> str:
    comparison = layout.comparisons[0]
    score = latex(comparison.board.ranking.title)
    lines = [f"Images from {_where(comparison.board)}."]
    if cases[0].title:
        lines.append(
            f"Scenes, and the images of each, are ranked by the lead of {layout.names.latex(comparison.own)} "
            f"in {score} over {_best_baseline(comparison)}, {layout.names.latex(comparison.baselines[0])}. "
            f"We show {listed(f'the {case.title} image of the {case.title} scene' for case in cases)}."
        )
    else:
        lines.append("They were chosen by the authors.")
    crop = (
        "a crop that the authors chose" if any(c.crop for c in cases) else "the crop in which the methods differ most"
    )
    lines.append(f"Below each result are {crop} and its error. The number is the whole image's {score}.")
    return _figure("figure.pdf", [*lines, *_about_the_rows(layout, shown)], "bokehbench")


def over_time_with_caption(layout: Layout, shown: Sequence[Standing], frames: Sequence[Case]) -> str:
    name = latex(layout.comparisons[0].board.set_name)
    lines = [
        f"One line of pixels in frames {frames[0].lens} to {frames[-1].lens} of clip {frames[0].scene} of {name}, "
        "with time running down, and its error.",
        r"The line passes through the first crop of Figure~\ref{fig:bokehbench}.",
        "Smooth motion draws smooth streaks, and flicker draws horizontal stripes.",
    ]
    return _figure("over-time.pdf", [*lines, *_about_the_rows(layout, shown)], "over-time")


def _figure(file: str, caption: Sequence[str], label: str) -> str:
    return "\n".join(
        [
            r"\begin{figure*}[t]",
            r"\centering",
            rf"\includegraphics[width=\linewidth,height=0.85\textheight,keepaspectratio]{{{file}}}",
            rf"\caption{{{' '.join(caption)}}}",
            rf"\label{{fig:{label}}}",
            r"\end{figure*}",
            "",
        ]
    )
