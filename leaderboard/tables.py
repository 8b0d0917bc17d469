"""Every published figure, as pandas tables."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import pandas as pd

from bokehbench.formats.results import METRICS, image_id, is_lossy
from bokehbench.leaderboard import statistics
from bokehbench.leaderboard.boards import INCOMPLETE, RANKED, REFERENCE, UNRANKED, Board, Standing, scene_means
from bokehbench.leaderboard.overall import AGREEMENT_COLUMNS, OVERALL_COLUMNS, agreement_rows, overall_rows
from bokehbench.measures import known_metrics
from bokehbench.regions import region_names

Rows = list[dict[str, Any]]
NAMES = ("leaderboard", "pairs", "by_blur", "by_focus", "by_f_number", "worst", "overall", "agreement")

_WORST = 3
_MOST_BLURS = 8
_WHOLE_RANKS = dict.fromkeys(("rank", "rank_low", "rank_high"), "Int64")
# Released columns keep their places, and new ones follow them.
_SUMMARY = ["method", "rank", "tied", "status", "samples", *METRICS]
_SUMMARY += [f"{name}_{end}" for name in METRICS for end in ("low", "high")]
_SUMMARY += ["prepare_seconds", "lens_seconds", "hardware", "lossy", "origin", "shipped", "version", "weights"]
_SUMMARY += ["description", "paper", "code", "parameters", "training_data", "scenes", "images", "track", "dataset_id"]
_SUMMARY += ["protocol", "release", "date", "beside_longer"]
_SUMMARY += ["rank_low", "rank_high", "ranked_by", "suite", "needs_disparity", "fitted", "notes"]
_IMAGE_FACTS = [
    "dataset",
    "boards",
    "id",
    "scene",
    "lens",
    "blur",
    "focus",
    "focus_layer",
    "f_number",
    "seconds",
    "file_format",
]


def is_taken_column(name: str) -> bool:
    """Whether a user's metric of this name could be confused with another column."""
    endings = tuple(f"_{ending}" for ending in ("low", "high", *region_names()))
    return name.lower() in (*_SUMMARY, *_IMAGE_FACTS, *known_metrics()) or name.endswith(endings)


@dataclass(frozen=True)
class Tables:
    """In each, `dataset` holds a board's name."""

    boards: dict[str, Board]
    leaderboard: pd.DataFrame
    pairs: pd.DataFrame
    by_blur: pd.DataFrame
    by_focus: pd.DataFrame
    by_f_number: pd.DataFrame
    worst: pd.DataFrame
    overall: pd.DataFrame
    agreement: pd.DataFrame

    @classmethod
    def of(cls, boards: Sequence[Board]) -> "Tables":
        def table(rows: Callable[[Board], Rows], *first: str) -> pd.DataFrame:
            return _frame(
                ({"dataset": board.name} | row for board in boards for row in rows(board)), ["dataset", *first]
            )

        return cls(
            {board.name: board for board in boards},
            table(_summary, *_SUMMARY).astype(_WHOLE_RANKS | {"parameters": "Int64"}),
            table(_pairs, "method", "other", "metric", "difference", "low", "high", "p", "p_holm"),
            table(lambda board: _breakdown(board, "blur"), "method", "blur", *METRICS),
            table(lambda board: _breakdown(board, "focus_layer"), "method", "focus_layer", *METRICS),
            table(lambda board: _breakdown(board, "f_number"), "method", "f_number", *METRICS),
            table(_worst, "method", "id", "blur", "focus_layer", *METRICS),
            _frame(overall_rows(boards), OVERALL_COLUMNS).astype(_WHOLE_RANKS),
            _frame(agreement_rows(boards), AGREEMENT_COLUMNS),
        )

    def frames(self) -> dict[str, pd.DataFrame]:
        return {name: getattr(self, name) for name in NAMES}

    def rows_of(self, board: Board) -> Rows:
        return self.leaderboard[self.leaderboard.dataset == board.name].to_dict("records")


def _frame(rows: Iterable[dict[str, Any]], first: Sequence[str]) -> pd.DataFrame:
    rows = list(rows)
    return pd.DataFrame(rows, columns=list(dict.fromkeys([*first, *(key for row in rows for key in row)])))


def _summary(board: Board) -> Rows:
    ranges = statistics.rank_ranges([board.merits(one) for one in board.ranked])
    rows = [
        _row(board, one) | {"rank": rank, "tied": low < high, "rank_low": low, "rank_high": high}
        for rank, (one, (low, high)) in enumerate(zip(board.ranked, ranges), 1)
    ]
    return rows + [_row(board, one) for status in (UNRANKED, REFERENCE, INCOMPLETE) for one in board.having(status)]


def _row(board: Board, standing: Standing) -> dict[str, Any]:
    record, rows = standing.record, standing.rows
    row = {"method": standing.name, "tied": False, "status": board.status(standing), "samples": len(rows)}
    for name, means in standing.means.items():
        low, high = statistics.interval(means)
        row |= {name: float(means.mean()), f"{name}_low": low, f"{name}_high": high}
    return row | {
        "prepare_seconds": float(rows.groupby("scene").prepare_seconds.first().mean()),
        "lens_seconds": float(rows.seconds.mean()),
        "hardware": "; ".join(sorted(set(rows.hardware))),
        "lossy": bool(any(map(is_lossy, set(rows.file_format)))),
        "origin": record.origin,
        "shipped": standing.contender.shipped,
        "version": record.card.version,
        "weights": "; ".join(f"{name} {sha256[:12]}" for name, sha256 in sorted(record.weights.items())),
        **record.card.model_dump(include={"description", "paper", "code", "parameters", "training_data"}),
        "scenes": board.scenes,
        "images": board.images,
        "track": record.track,
        "dataset_id": record.dataset_id,
        "protocol": record.protocol,
        "release": record.release,
        "date": record.time[:10],
        "beside_longer": board.beside_longer,
        "ranked_by": board.ranking.name,
        "suite": board.suite.name if board.suite else "",
        "needs_disparity": record.card.needs_disparity,
        "fitted": bool(board.record.fitted),
        "notes": " ".join([*(f"It {gap.text}." for gap in standing.gaps), *board_notes(board)]),
    }


def board_notes(board: Board) -> list[str]:
    """What a reader must know before citing any of its figures."""
    lines = [board.record.fitted] if board.record.fitted else []
    for label in dict.fromkeys(column.label for column in board.filled if column.has_unusual_weights):
        lines.append(f"{label} here is from other weights than the usual ones, so it compares with nobody else's.")
    for label in dict.fromkeys(column.label for column in board.of_mixed_versions):
        lines.append(f"{label} is blank for rows that have it from another version or other weights; score them again.")
    return lines


def _pairs(board: Board) -> Rows:
    rows = []
    for column in board.filled:
        family: Rows = []
        scores = {one.name: one.means[column.name] for one in board.ranked}
        for one, other in combinations(scores, 2):
            differences = scores[one] - scores[other]
            if differences.notna().any():
                low, high = statistics.interval(differences)
                test = {
                    "difference": differences.mean(),
                    "low": low,
                    "high": high,
                    "p": statistics.paired_p(differences),
                }
                family.append({"method": one, "other": other, "metric": column.name} | test)
        rows += [row | {"p_holm": p} for row, p in zip(family, statistics.holm([row["p"] for row in family]))]
    places = {one.name: place for place, one in enumerate(board.ranked)}
    return sorted(rows, key=lambda row: (places[row["method"]], places[row["other"]]))


def _breakdown(board: Board, fact: str) -> Rows:
    rows = []
    for one in (one for one in board.having(RANKED, UNRANKED, REFERENCE) if fact in one.rows):
        groups = one.rows[fact]
        if fact == "blur" and groups.nunique() > _MOST_BLURS:  # random lenses: quartiles, named by their mean
            groups = groups.groupby(pd.qcut(groups, 4, labels=False, duplicates="drop")).transform("mean").round(1)
        means = scene_means(one.rows, board.columns, one.gaps, [groups]).groupby(level=0).mean()
        rows += [{"method": one.name, fact: value} | row for value, row in means.to_dict("index").items()]
    return rows


def _worst(board: Board) -> Rows:
    rows, shown = [], ["blur", "focus_layer", *(column.name for column in board.columns)]
    for one in board.ranked:
        pick = one.rows.nlargest if board.ranking.lower_is_better else one.rows.nsmallest
        for row in pick(_WORST, board.ranking.name).to_dict("records"):
            rows.append(
                {"method": one.name, "id": image_id(row["scene"], row["lens"])} | {key: row[key] for key in shown}
            )
    return rows
