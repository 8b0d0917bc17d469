"""Student's intervals and paired tests. The scene is the unit: the lenses of one scene are not independent."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import combinations
from typing import NamedTuple, Self

import numpy as np
from scipy import special

LEVEL = 0.05
LEAST_SCENES = 5  # on fewer, nothing shows that the scores are spread as Student's method assumes

# A method's score is the sum of the means of independent parts. Each has a value, or NaN, for each of its scenes.
# On one board there is one part.
Scores = Sequence[np.ndarray]


@dataclass(frozen=True)
class Estimate:
    """A mean over scenes. With fewer than LEAST_SCENES it has no error, so its interval and its p-value are NaN."""

    mean: float
    error: float = math.nan  # the mean's standard error
    freedom: float = math.nan  # its degrees, by Welch and Satterthwaite if there are several parts

    @classmethod
    def of(cls, scores: Scores) -> Self:
        parts = [part[~np.isnan(part)] for part in scores]
        fewest = min(map(len, parts))
        mean = float(sum(part.mean() for part in parts)) if fewest else math.nan
        if fewest < LEAST_SCENES:
            return cls(mean)
        variances = np.array([part.var(ddof=1) / len(part) for part in parts])
        if not variances.any():
            return cls(mean, 0.0, fewest - 1)
        shares = variances / variances.sum()
        freedom = 1 / sum(share**2 / (len(part) - 1) for share, part in zip(shares, parts))
        return cls(mean, math.sqrt(variances.sum()), float(freedom))

    @property
    def interval(self) -> tuple[float, float]:
        reach = _quantile(self.freedom) * self.error
        return self.mean - reach, self.mean + reach

    @property
    def p(self) -> float:
        """Return the p-value of the two-sided t-test that the true mean is 0."""
        if math.isnan(self.error):
            return math.nan
        if not self.mean:
            return 1.0
        return float(2 * special.stdtr(self.freedom, -abs(self.mean) / self.error)) if self.error else 0.0


@cache
def _quantile(freedom: float) -> float:
    return float(special.stdtrit(freedom, 1 - LEVEL / 2))


class Difference(NamedTuple):
    """One method's score less another's."""

    estimate: Estimate
    p: float
    p_holm: float

    @property
    def is_significant(self) -> bool:
        return self.p_holm < LEVEL


def compare(scores: Mapping[str, Scores], pairs: Iterable[tuple[str, str]]) -> dict[tuple[str, str], Difference]:
    """Run paired tests, corrected as one family. A pair with no scene in common is left out."""
    found = {(one, other): Estimate.of([a - b for a, b in zip(scores[one], scores[other])]) for one, other in pairs}
    found = {pair: estimate for pair, estimate in found.items() if not math.isnan(estimate.mean)}
    p_values = [estimate.p for estimate in found.values()]
    return {pair: Difference(found[pair], p, float(p_holm)) for pair, p, p_holm in zip(found, p_values, holm(p_values))}


def holm(p_values: Sequence[float]) -> np.ndarray:
    """Correct p-values so that the chance of any false difference in the family is at most the level (Holm 1979)."""
    order = np.argsort(p_values)
    corrected = np.empty(len(p_values))
    corrected[order] = np.maximum.accumulate(np.take(p_values, order) * np.arange(len(order), 0, -1)).clip(max=1)
    return corrected


class Place(NamedTuple):
    """A method's rank, and the range of ranks that the tests leave open, if there are enough scenes to test."""

    rank: int
    low: int | None = None  # 1 plus the number of methods that beat it
    high: int | None = None  # the last place less the number that it beats

    def __str__(self) -> str:
        if self.low is None:
            return str(self.rank)
        return f"{self.rank} ({self.low})" if self.low == self.high else f"{self.rank} ({self.low} to {self.high})"


def places(scores: Mapping[str, Scores], lower_is_better: bool = False) -> dict[str, Place]:
    """Rank the methods, best first, each with the places that the paired tests leave open."""
    sign = -1 if lower_is_better else 1
    estimates = {method: Estimate.of(own) for method, own in scores.items()}
    order = sorted(scores, key=lambda method: -sign * estimates[method].mean)
    if any(math.isnan(estimate.error) for estimate in estimates.values()):
        return {method: Place(rank) for rank, method in enumerate(order, 1)}
    decided = [
        pair if sign * difference.estimate.mean > 0 else pair[::-1]
        for pair, difference in compare(scores, combinations(order, 2)).items()
        if difference.is_significant
    ]
    winners = [winner for winner, _ in decided]
    losers = [loser for _, loser in decided]
    return {
        method: Place(rank, 1 + losers.count(method), len(order) - winners.count(method))
        for rank, method in enumerate(order, 1)
    }
