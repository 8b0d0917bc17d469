"""Every published figure, as pandas tables."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import pandas as pd

from bokehbench.formats.results import METRICS, image_id, is_lossy
from bokehbench.leaderboard import statistics
from bokehbench.leaderboard.boards import Board, Entry
from bokehbench.leaderboard.overall import AGREEMENT_COLUMNS, OVERALL_COLUMNS, agreement_rows, overall_rows
from bokehbench.leaderboard.statistics import scene_means

_WORST = 3
_MOST_BLURS = 8
_WHOLE_RANKS = dict.fromkeys(("rank", "rank_low", "rank_high"), "Int64")


@dataclass(frozen=True)
class Tables:
    """`dataset` holds a board's name."""

    leaderboard: pd.DataFrame
    pairs: pd.DataFrame
    by_blur: pd.DataFrame
    by_focus: pd.DataFrame
    worst: pd.DataFrame
    overall: pd.DataFrame
    agreement: pd.DataFrame

    @classmethod
    def of(cls, boards: Sequence[Board]) -> "Tables":
        def table(rows: Callable[[Board], list[dict[str, Any]]], *columns: str) -> pd.DataFrame:
            every = [{"dataset": board.name} | row for board in boards for row in rows(board)]
            return pd.DataFrame(every, columns=["dataset", *columns] if columns else None)

        return cls(
            table(_summary).astype({"rank": "Int64", "parameters": "Int64"}),
            table(_pairs, "method", "other", "metric", "difference", "low", "high", "p", "p_holm"),
            table(lambda board: _breakdown(board, "blur"), "method", "blur", *METRICS),
            table(lambda board: _breakdown(board, "focus_layer"), "method", "focus_layer", *METRICS),
            table(_worst, "method", "id", "blur", "focus_layer", "psnr", "psnr_ob"),
            pd.DataFrame(overall_rows(boards), columns=OVERALL_COLUMNS).astype(_WHOLE_RANKS),
            pd.DataFrame(agreement_rows(boards), columns=AGREEMENT_COLUMNS),
        )


def ranking_metric(board: Board) -> str:
    """Boundary PSNR, unless the board has no boundary at all."""
    return "psnr_ob" if any(entry.rows.psnr_ob.notna().any() for entry in board.entries) else "psnr"


def ranked(board: Board) -> list[Entry]:
    """Best first. Reference rows and incomplete ones have no rank."""
    entries, metric = [e for e in board.complete() if e.record.origin != "reference"], ranking_metric(board)
    return sorted(entries, key=lambda entry: -scene_means(entry.rows)[metric].mean())


def _summary(board: Board) -> list[dict[str, Any]]:
    order = ranked(board)
    ranks = statistics.ranks([scene_means(entry.rows)[ranking_metric(board)] for entry in order])
    rows = [
        _row(board, entry, "ranked") | {"rank": rank, "tied": ranks.count(rank) > 1}
        for entry, rank in zip(order, ranks)
    ]
    rows += [_row(board, entry, "reference") for entry in board.complete() if entry.record.origin == "reference"]
    return rows + [_row(board, entry, "incomplete") for entry in board.entries if len(entry.rows) < board.images]


def _row(board: Board, entry: Entry, status: str) -> dict[str, Any]:
    record, rows, means = entry.record, entry.rows, scene_means(entry.rows)
    if status == "incomplete":  # a mean over some of the images would be cited as if it were of all
        means = means * float("nan")
    row: dict[str, Any] = {"method": record.method, "rank": None, "tied": False, "status": status, "samples": len(rows)}
    row |= {metric: float(means[metric].mean()) for metric in METRICS}
    for metric in METRICS:
        row |= dict(zip((f"{metric}_low", f"{metric}_high"), statistics.interval(means[metric])))
    return row | {
        "prepare_seconds": float(rows.groupby("scene").prepare_seconds.first().mean()),
        "lens_seconds": float(rows.seconds.mean()),
        "hardware": "; ".join(sorted(set(rows.hardware))),
        "lossy": bool(any(map(is_lossy, rows.file_format))),
        "origin": record.origin,
        "shipped": entry.shipped,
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
    }


def _pairs(board: Board) -> list[dict[str, Any]]:
    rows, means = [], {entry.record.method: scene_means(entry.rows) for entry in ranked(board)}
    for method, other in combinations(means, 2):
        for metric, differences in (means[method] - means[other]).dropna(axis=1, how="all").items():
            low, high = statistics.interval(differences)
            test = {
                "difference": differences.mean(),
                "low": low,
                "high": high,
                "p": statistics.paired_p(differences),
            }
            rows.append({"method": method, "other": other, "metric": metric} | test)
    for metric in METRICS:
        family = [row for row in rows if row["metric"] == metric]
        for row, corrected in zip(family, statistics.holm([row["p"] for row in family])):
            row["p_holm"] = corrected
    return rows


def _breakdown(board: Board, column: str) -> list[dict[str, Any]]:
    rows = []
    for entry in board.complete():
        groups = entry.rows[column]
        if column == "blur" and groups.nunique() > _MOST_BLURS:  # random lenses: quartiles, named by their mean
            groups = groups.groupby(pd.qcut(groups, 4, labels=False, duplicates="drop")).transform("mean").round(1)
        for value, part in entry.rows.groupby(groups):
            rows.append({"method": entry.record.method, column: value} | scene_means(part).mean().to_dict())
    return rows


def _worst(board: Board) -> list[dict[str, Any]]:
    return [
        row | {"method": entry.record.method, "id": image_id(row["scene"], row["lens"])}
        for entry in ranked(board)
        for row in entry.rows.nsmallest(_WORST, ranking_metric(board)).to_dict("records")
    ]
