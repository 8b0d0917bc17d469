"""Intervals and paired tests. The scene is the unit: the lenses of one scene are not independent."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import special

RESAMPLES = 10_000
LEVEL = 0.05


@lru_cache(maxsize=4)
def _times_drawn(scenes: int) -> np.ndarray:
    """[resample, scene]."""
    rng = np.random.default_rng(0)
    draws = (np.bincount(rng.integers(scenes, size=scenes), minlength=scenes) for _ in range(RESAMPLES))
    return np.fromiter(draws, (np.uint8, scenes), RESAMPLES)


def interval(values: pd.Series) -> tuple[float, float]:
    """The 95% percentile bootstrap interval of the mean, from a fixed seed."""
    known = values.dropna().to_numpy()
    if len(known) < 2:
        return np.nan, np.nan
    means = np.einsum("rs,s->r", _times_drawn(len(known)), known) / len(known)
    low, high = np.quantile(means, [LEVEL / 2, 1 - LEVEL / 2])
    return float(low), float(high)


def paired_p(differences: pd.Series) -> float:
    """The two-sided paired t-test of per-scene differences."""
    known = differences.dropna().to_numpy()
    if len(known) < 2 or not known.any():
        return 1.0
    if np.ptp(known) <= 1e-9:
        return 0.0
    return float(2 * special.stdtr(len(known) - 1, -abs(known.mean()) * np.sqrt(len(known)) / known.std(ddof=1)))


def holm(p_values: Sequence[float]) -> np.ndarray:
    """Corrected so that the chance of any false difference in the whole family is at most the level (Holm 1979)."""
    order, corrected = np.argsort(p_values), np.empty(len(p_values))
    corrected[order] = np.maximum.accumulate(np.take(p_values, order) * np.arange(len(order), 0, -1)).clip(max=1)
    return corrected


def rank_ranges(scores: Sequence[pd.Series]) -> list[tuple[int, int]]:
    """For per-scene scores, higher being better: the best and the worst place that the paired tests leave each method.

    The best is 1 plus the number of methods that beat it, and the worst is the last place less the number it beats.
    """
    pairs = list(combinations(range(len(scores)), 2))
    differences = [scores[one] - scores[other] for one, other in pairs]
    wins, losses = [0] * len(scores), [0] * len(scores)
    for pair, difference, p in zip(pairs, differences, holm(list(map(paired_p, differences)))):
        if p < LEVEL:
            winner, loser = pair if difference.mean() > 0 else pair[::-1]
            wins[winner] += 1
            losses[loser] += 1
    return [(1 + lost, len(scores) - won) for won, lost in zip(wins, losses)]


def resampled_means(scores: pd.DataFrame, family: int) -> np.ndarray:
    """[resample, method] for scores [scene, method]. Sets of one `family` show the same scenes, and draw alike."""
    draws = np.random.default_rng(family).multinomial(len(scores), np.full(len(scores), 1 / len(scores)), RESAMPLES)
    with np.errstate(invalid="ignore"):
        return (draws @ scores.fillna(0).to_numpy()) / (draws @ scores.notna().to_numpy())
