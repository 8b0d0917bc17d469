"""The views through the aperture, and a plain way to render them: the twin of `warp.py`.

Through the aperture point P, in px, what lies at pixel x with disparity d appears at x - P (d - focus). A view rounds
that to whole pixels after adding a jitter of its own, so the mean of many interpolates, and the focus stays sharp.
"""

import math
from typing import NamedTuple

import numpy as np

from bokehbench.baselines.parallax.scene import VISIBLE, Slabs
from bokehbench.protocol.aperture import GOLDEN_ANGLE, reach, spread
from bokehbench.protocol.lens import Lens

RED, GREEN, BLUE, GUESSED, DISPARITY, LEAST_DEFOCUS = range(6)  # what the views give, as a mean but for the last
_BASES = (3, 5, 7, 11, 13, 17, 19, 23, 29, 31)  # of the Halton sequence. Base 2 would follow the pairs


class Views(NamedTuple):
    """In view n, level k holds the disparities from bounds[n, k] to bounds[n, k + 1], which move by shifts[n, k]."""

    bounds: np.ndarray  # [N, K + 1], ascending; unused levels are empty
    shifts: np.ndarray  # [N, K, 2], as (y, x)
    thresholds: np.ndarray  # [N, S]: a slab shows where its alpha is above its sheet's
    blur: float
    focus: float


def choose_views(lens: Lens, count: int, slabs: Slabs) -> Views:
    """Choose opposite pairs of points on a spiral. Jitters and thresholds are a Halton sequence, ranked to be even."""
    far, near = float(slabs.sheets.disparity[1].min()), float(slabs.sheets.disparity[:VISIBLE].max())
    turns = np.arange(count // 2)
    half = np.sqrt((turns + 0.5) / len(turns)) * np.exp(1j * (turns + 0.5) * GOLDEN_ANGLE)
    spiral = np.stack([half, -half], 1).ravel()
    points = lens.blur * spread(lens.aperture, np.stack([spiral.real, spiral.imag], 1))[:, ::-1, None]
    widest = lens.blur * reach(lens.aperture)
    halton = np.stack([_radical_inverses(len(spiral), base) for base in _BASES[: 2 + len(slabs.underside)]], 1)
    even = (halton.argsort(0).argsort(0) + 0.5) / len(spiral)
    jitter = even[:, 1:3, None]

    def moved(disparity: np.ndarray | float) -> np.ndarray:
        return jitter - points * (disparity - lens.focus)

    wholes = np.floor(np.minimum(moved(far), moved(near))) + np.arange(1, widest * (near - far) + 2)
    crossings = np.sort((lens.focus + (jitter - wholes) / points).reshape(len(spiral), -1))
    ends = far - 1e-5, near + 1e-5
    bounds = np.pad(crossings.clip(*ends), ((0, 0), (1, 1)), constant_values=ends)
    shifts = np.floor(moved((bounds[:, None, 1:] + bounds[:, None, :-1]) / 2)).transpose(0, 2, 1)
    thresholds = np.delete(even, [1, 2], 1).astype(np.float32, order="C")
    return Views(bounds.astype(np.float32), shifts.astype(np.int32, order="C"), thresholds, widest, lens.focus)


def _radical_inverses(count: int, base: int) -> np.ndarray:
    """Return 0, 1, 2 and so on, with their digits mirrored about the point. `scipy.stats` is slow to import."""
    powers = base ** np.arange(math.ceil(math.log(count, base)) + 1)
    return (np.arange(count)[:, None] // powers % base / powers).sum(1) / base


def march(slabs: Slabs, views: Views) -> np.ndarray:
    """Follow each pixel's ray through each level, and keep the nearest slab that it meets. Returns [6, H, W]."""
    sheets, (_, height, width) = slabs.sheets, slabs.backdrop.shape
    rows, columns = np.indices((height, width))
    seen = []
    for bounds, shifts, thresholds in zip(views.bounds, views.shifts, views.thresholds):
        view = np.concatenate([slabs.backdrop, np.ones((1, height, width)), np.full((1, height, width), bounds[0])])
        for low, high, (dy, dx) in zip(bounds, bounds[1:], shifts):
            for sheet, threshold in enumerate(thresholds):
                at = sheet, (rows - dy).clip(0, height - 1), (columns - dx).clip(0, width - 1)
                there = (sheets.alpha[at] > threshold) & (sheets.least_blur[at] <= views.blur)
                met = there & (sheets.disparity[at] >= low) & (slabs.underside[at] < high) & (low < high)
                depth = np.minimum(sheets.disparity[at], high)
                slab = [*np.moveaxis(sheets.light[at], 2, 0), np.full_like(depth, sheet >= VISIBLE), depth]
                view = np.where(met & (depth > view[DISPARITY]), slab, view)
        seen.append(view)
    stack = np.stack(seen)
    return np.concatenate([stack.mean(0), np.abs(stack[:, DISPARITY:] - views.focus).min(0)]).astype(np.float32)
