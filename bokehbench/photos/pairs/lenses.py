"""Choosing each target's blur and focus, from its errors against plain disc blurs of the photo.

A target's table holds, for each disparity, the error that each of a few blur radii leaves there. Any blur and focus
can then be judged by looking the table up, without a render.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from bokehbench.optics.band import soft_edges

RADII = np.array([0, 0.75, 1.1, 1.6, 2.2, 3, 4, 5.3, 7, 9, 11.5, 14.5, 18, 23, 29, 36])  # px at the size of the fit
BINS = 64  # of disparity
_BLURS = 160
_FOCUSES = np.linspace(0, 1, 129)
_LEAST_SUBJECT = 0.005  # of the frame
# Shares of the error that the best blur removes. A focus may give up this much to lie on an object, or to be shared.
_TO_BE_ON_SOMETHING, _TO_BE_SHARED = 0.01, 0.03
_DOUBT = 0.002  # It may give up this share of the whole error too, since a narrow aperture says little about its focus.


class Focuses(NamedTuple):
    """The focuses that a lens may have."""

    values: np.ndarray
    is_on_something: np.ndarray  # enough of the picture lies at that disparity

    @classmethod
    def of(cls, disparity: Tensor, known: float | None) -> "Focuses":
        """Find the disparities at which something lies.

        The slope that a depth model draws between two things does not count.
        """
        if known is not None:
            return cls(np.array([known]), np.array([True]))
        flat = np.sort(disparity[~soft_edges(disparity)].numpy())
        near = np.searchsorted(flat, _FOCUSES + 1 / BINS) - np.searchsorted(flat, _FOCUSES - 1 / BINS)
        return cls(_FOCUSES, near >= min(_LEAST_SUBJECT * disparity.numel(), near.max()))


class _Profile(NamedTuple):
    """How well some targets can be fitted at each focus."""

    errors: np.ndarray  # [focus], at the best blur
    blurs: np.ndarray  # [target, focus]
    unblurred: float  # the error with no blur

    def plausible(self, slack: float) -> np.ndarray:
        """Mark the focuses that are nearly as good as the best. If no blur helps, they all are."""
        errors = np.minimum(self.errors, self.unblurred)
        least = errors.min()
        return errors <= least + slack * (self.unblurred - least) + _DOUBT * least

    @classmethod
    def joined(cls, profiles: Sequence["_Profile"]) -> "_Profile":
        errors = np.sum([profile.errors for profile in profiles], 0)
        blurs = np.concatenate([profile.blurs for profile in profiles])
        return cls(errors, blurs, sum(profile.unblurred for profile in profiles))


def best_lenses(
    tables: Sequence[np.ndarray], f_numbers: Sequence[float | None], focuses: Focuses, most_blur: float
) -> list[tuple[float, float]]:
    """Return each target's blur and focus. A table is `[BINS, len(RADII)]`, and blur is in px of the fit.

    Targets share one focus unless the pictures clearly show otherwise, and always if each has an f-number of its own.
    Among targets that share a focus, blur goes as 1 / f-number wherever that is known.
    """

    def profile_of(targets: Sequence[int]) -> _Profile:
        numbers = [f_numbers[target] or 1.0 for target in targets]
        openings = [min(numbers) / number for number in numbers]
        return _profile([tables[target] for target in targets], openings, focuses.values, most_blur)

    everyone = list(range(len(tables)))
    if len(tables) == 1 or len(set(filter(None, f_numbers))) == len(tables):
        groups = [everyone]
    else:
        groups = _sharing_a_focus([profile_of([target]) for target in everyone])
    lenses = {}
    for group in groups:
        tied = [target for target in group if f_numbers[target]]
        if len({f_numbers[target] for target in tied}) < len(tied):  # a lens with no contacts repeats one f-number
            tied = []
        free = [target for target in group if target not in tied]
        parts = [[target] for target in free]
        profile = _Profile.joined([profile_of(part) for part in (tied, *parts) if part])
        chosen = _choose_focus(profile, focuses)
        for target, blurs in zip((*tied, *free), profile.blurs):
            lenses[target] = float(blurs[chosen]), round(float(focuses.values[chosen]), 6)
    return [lenses[target] for target in everyone]


def _sharing_a_focus(profiles: Sequence[_Profile]) -> list[list[int]]:
    """Group targets by taking, again and again, the focus that is plausible for most of those that are left."""
    plausible = np.stack([profile.plausible(_TO_BE_SHARED) for profile in profiles])
    errors = np.stack([profile.errors - profile.errors.min() for profile in profiles])
    groups = []
    while plausible.any():
        focus = np.lexsort([(errors * plausible).sum(0), -plausible.sum(0)])[0]
        groups.append(np.flatnonzero(plausible[:, focus]).tolist())
        plausible[groups[-1]] = False
    return groups


def _choose_focus(profile: _Profile, focuses: Focuses) -> int:
    """Choose the focus.

    A photographer nearly always focuses on something, so a focus between things must fit clearly better.
    """
    on_something = int(np.where(focuses.is_on_something, profile.errors, np.inf).argmin())
    return on_something if profile.plausible(_TO_BE_ON_SOMETHING)[on_something] else int(profile.errors.argmin())


def _profile(tables: Sequence[np.ndarray], openings: Sequence[float], focuses: np.ndarray, most: float) -> _Profile:
    """`openings` are the targets' apertures, as shares of the widest."""
    blurs = np.geomspace(0.5, min(4 * RADII[-1], most), _BLURS)
    # All the targets' errors as one table, by the radius that the widest aperture would have.
    knots = np.unique(np.divide.outer(RADII, openings))
    errors = np.zeros((len(focuses), len(blurs)))
    for number, disparity in enumerate(np.linspace(0, 1, BINS)):
        total = sum(np.interp(knots * opening, RADII, table[number]) for table, opening in zip(tables, openings))
        errors += np.interp(np.outer(np.abs(disparity - focuses), blurs), knots, total)
    unblurred = sum(float(table[:, 0].sum()) for table in tables)
    return _Profile(errors.min(1), np.outer(openings, blurs[errors.argmin(1)]), unblurred)
