"""Intervals and paired tests. The scene is the unit: the lenses of one scene are not independent."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import special

from bokehbench.formats.results import METRICS

RESAMPLES = 10_000
LEVEL = 0.05


def scene_means(rows: pd.DataFrame) -> pd.DataFrame:
    """Images with an empty band have no `_ob` score and are left out. LPIPS counts only if no image lacks it."""
    means = rows.groupby("scene")[list(METRICS)].mean()
    return means if rows.lpips.notna().all() else means.assign(lpips=np.nan)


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


def ranks(scores: Sequence[pd.Series]) -> list[int]:
    """For per-scene scores, best first: a method shares the rank of the group above unless its leader beats it."""
    pairs = list(combinations(range(len(scores)), 2))
    p_values = dict(zip(pairs, holm([paired_p(scores[one] - scores[other]) for one, other in pairs])))
    result: list[int] = []
    for index in range(len(scores)):
        tied = bool(result) and p_values[result[-1] - 1, index] >= LEVEL
        result.append(result[-1] if tied else index + 1)
    return result


def resampled_means(scores: pd.DataFrame) -> np.ndarray:
    """[resample, method] for scores [scene, method]. Sets of one length, which may share scenes, draw alike."""
    draws = np.random.default_rng(0).multinomial(len(scores), np.full(len(scores), 1 / len(scores)), RESAMPLES)
    with np.errstate(invalid="ignore"):
        return (draws @ scores.fillna(0).to_numpy()) / (draws @ scores.notna().to_numpy())
