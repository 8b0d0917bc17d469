"""Intervals and paired tests. The scene is the unit: the lenses of one scene are not independent."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import stats

from bokehbench.formats.results import METRICS

RESAMPLES = 10_000
LEVEL = 0.05


def scene_means(rows: pd.DataFrame) -> pd.DataFrame:
    """Images with an empty band have no `_ob` score and are left out. LPIPS counts only if no image lacks it."""
    means = rows.groupby("scene")[list(METRICS)].mean()
    return means if rows.lpips.notna().all() else means.assign(lpips=np.nan)


def interval(values: pd.Series) -> tuple[float, float]:
    """The 95% percentile bootstrap interval of the mean, from a fixed seed."""
    known = values.dropna().to_numpy()
    if len(known) < 2:
        return np.nan, np.nan
    rng = np.random.default_rng(0)
    means = [known[rng.integers(len(known), size=(100, len(known)))].mean(1) for _ in range(RESAMPLES // 100)]
    low, high = np.quantile(means, [LEVEL / 2, 1 - LEVEL / 2])
    return float(low), float(high)


def paired_p(differences: pd.Series) -> float:
    """The two-sided paired t-test of per-scene differences."""
    known = differences.dropna().to_numpy()
    if len(known) < 2 or not known.any():
        return 1.0
    return float(stats.ttest_1samp(known, 0).pvalue) if np.ptp(known) > 1e-9 else 0.0


def ranks(scores: Sequence[pd.Series]) -> list[int]:
    """For per-scene scores, best first: a method shares the rank of the group above unless its leader beats it."""
    result: list[int] = []
    for place, score in enumerate(scores, 1):
        tied = bool(result) and paired_p(scores[result[-1] - 1] - score) >= LEVEL
        result.append(result[-1] if tied else place)
    return result
