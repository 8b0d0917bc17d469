"""One ranking over several sets, and how far the sets agree."""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bokehbench.formats.results import CLEAN
from bokehbench.leaderboard.boards import Board
from bokehbench.leaderboard.official import FULL_SCENES, LITE_SCENES
from bokehbench.leaderboard.statistics import LEVEL, resampled_means, scene_means

OVERALL_COLUMNS = ["boards", "method", "rank", "rank_low", "rank_high", "psnr_ob", "psnr_ob_low", "psnr_ob_high"]
AGREEMENT_COLUMNS = ["dataset", "other", "methods", "spearman"]
JOINER = "\n"  # between boards' names, which are printable


def _groups(boards: Sequence[Board]) -> Iterator[dict[str, pd.DataFrame]]:
    """Boundary PSNR [scene, method] on each of the boards that are ranked together.

    Those are the test sets, if two or more are here, and otherwise all sets. Lite and longer test sets never mix.
    """
    clean = [board for board in boards if board.record.track == CLEAN]
    official = [board for board in clean if board.record.dataset_id in FULL_SCENES]
    if len({board.record.dataset_id for board in official}) > 1:
        groups = [[board for board in official if (board.scenes > LITE_SCENES) == longer] for longer in (True, False)]
    else:
        groups = [[board for board in clean if not board.beside_longer]]
    for group in groups:
        scores = {board.name: _scores(board) for board in group}
        scores = {name: frame for name, frame in scores.items() if not frame.empty}
        if len(scores) > 1:
            yield scores


def _scores(board: Board) -> pd.DataFrame:
    entries = [entry for entry in board.complete() if entry.record.origin != "reference"]
    return pd.DataFrame({entry.record.method: scene_means(entry.rows).psnr_ob for entry in entries}).dropna(how="all")


def overall_rows(boards: Sequence[Board]) -> Iterator[dict[str, Any]]:
    """Each set counts equally. A method that lacks one has no rank."""
    for group in _groups(boards):
        means = pd.DataFrame({name: frame.mean() for name, frame in group.items()})
        mean = means.dropna().mean(axis=1).sort_values(ascending=False, kind="stable")
        ends, found = [LEVEL / 2, 1 - LEVEL / 2], pd.DataFrame({"psnr_ob": mean})
        found["rank"] = mean.rank(method="min", ascending=False)
        if len(mean) and min(map(len, group.values())) > 1:
            resampled = np.mean([resampled_means(frame[mean.index]) for frame in group.values()], 0)
            places = stats.rankdata(-resampled, "min", axis=1)
            found["psnr_ob_low"], found["psnr_ob_high"] = np.nanquantile(resampled, ends, 0)
            found["rank_low"], found["rank_high"] = np.nanquantile(places, ends, 0, method="inverted_cdf")
        for method, row in found.reindex([*mean.index, *means.index.difference(mean.index)]).iterrows():
            yield {"boards": JOINER.join(group), "method": method} | row.to_dict()


def agreement_rows(boards: Sequence[Board]) -> Iterator[dict[str, Any]]:
    """Spearman's correlation of two boards' orders, over the methods that both have."""
    for group in _groups(boards):
        for name, other in combinations(group, 2):
            both = pd.concat([group[name].mean(), group[other].mean()], axis=1).dropna()
            if len(both) > 2:
                spearman = both.corr("spearman").iloc[0, 1]
                yield {"dataset": name, "other": other, "methods": len(both), "spearman": spearman}
