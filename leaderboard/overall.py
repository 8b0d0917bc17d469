"""One ranking over several sets, and how far the sets agree."""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bokehbench.leaderboard.boards import Board
from bokehbench.leaderboard.statistics import LEVEL, resampled_means
from bokehbench.leaderboard.suites import LITE_SCENES, SUITES, USUAL_SUITE, scene_family
from bokehbench.tracks import CLEAN

_USUAL = USUAL_SUITE.rank_by
OVERALL_COLUMNS = ["boards", "method", "rank", "rank_low", "rank_high", _USUAL, f"{_USUAL}_low", f"{_USUAL}_high"]
OVERALL_COLUMNS += ["suite", "ranked_by"]
AGREEMENT_COLUMNS = ["dataset", "other", "methods", "spearman"]
JOINER = "\n"  # between boards' names, which are printable


def groups(boards: Sequence[Board]) -> Iterator[list[Board]]:
    """The boards that are ranked together: those of a suite, lite and longer apart; or failing any, the user's sets."""
    boards, candidates = [board for board in boards if board.ranked], []
    for suite in SUITES:
        own = [board for board in boards if board.suite is suite]
        if len({board.record.dataset_id for board in own}) > 1:
            candidates += [[board for board in own if (board.scenes > LITE_SCENES) == long] for long in (True, False)]
    if not candidates:
        clean = [board for board in boards if board.record.track == CLEAN and not board.beside_longer]
        alike = [
            [board for board in clean if board.ranking == column] for column in dict.fromkeys(b.ranking for b in clean)
        ]
        candidates = [group for group in alike if len({board.suite for board in group} - {None}) < 2]
    return (group for group in candidates if len(group) > 1 and len({board.ranking.key for board in group}) == 1)


def _merits(board: Board) -> pd.DataFrame:
    """[scene, method]."""
    return pd.DataFrame({one.name: board.merits(one) for one in board.having("ranked")}).dropna(how="all")


def overall_rows(boards: Sequence[Board]) -> Iterator[dict[str, Any]]:
    """Each set counts equally. A method that lacks one has no rank."""
    for group in groups(boards):
        column, frames = group[0].ranking, list(map(_merits, group))
        sign, ends = -1 if column.lower_is_better else 1, [LEVEL / 2, 1 - LEVEL / 2]
        means = pd.concat([frame.mean() for frame in frames], axis=1).sort_index()
        mean = means.dropna().mean(axis=1).sort_values(ascending=False, kind="stable")
        found = pd.DataFrame({column.name: sign * mean, "rank": range(1, len(mean) + 1)})
        if len(mean) and min(map(len, frames)) > 1:
            families = [scene_family(board.record.dataset_id) for board in group]
            draws = [resampled_means(f[mean.index], families.index(family)) for f, family in zip(frames, families)]
            places = stats.rankdata(-np.mean(draws, 0), "min", axis=1)
            found[f"{column.name}_low"], found[f"{column.name}_high"] = np.nanquantile(
                sign * np.mean(draws, 0), ends, 0
            )
            found["rank_low"], found["rank_high"] = np.nanquantile(places, ends, 0, method="inverted_cdf")
        suite = group[0].suite if len({board.suite for board in group}) == 1 else None
        about = {"boards": JOINER.join(b.name for b in group), "suite": suite and suite.name, "ranked_by": column.name}
        for method, row in found.reindex([*mean.index, *means.index.difference(mean.index)]).iterrows():
            yield about | {"method": method} | row.to_dict()


def agreement_rows(boards: Sequence[Board]) -> Iterator[dict[str, Any]]:
    """Spearman's correlation of two boards' orders, over the methods that both have."""
    for group in groups(boards):
        for one, other in combinations(group, 2):
            both = pd.concat([_merits(one).mean(), _merits(other).mean()], axis=1).dropna()
            if len(both) > 2:
                spearman = both.corr("spearman").iloc[0, 1]
                yield {"dataset": one.name, "other": other.name, "methods": len(both), "spearman": spearman}
