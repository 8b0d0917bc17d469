"""Guessing the surfaces that the photo hides.

From each pixel, walk in 16 directions to the first place where the map steps down to something farther. Those places
vote, the closest most: the ones at one disparity make a hidden surface, with their mean light and with their share of
the votes as its opacity. Their walks then go on to the next step down, for the surface behind that.
"""

import math
from typing import NamedTuple

import numpy as np

from bokehbench.base.devices import thread_map
from bokehbench.base.simd import inlined, kernel
from bokehbench.baselines.parallax.rims import STEP

_WAYS = np.array([(y, x) for y in range(-2, 3) for x in range(-2, 3) if math.gcd(y, x) == 1])
_LENGTHS = np.hypot(*_WAYS.T)
_SCALES = 5  # of smoothing, each twice the last; a place far off speaks for a wider patch
_STEEPEST = 0.004  # slope that is carried on under an occluder
_SAME_SURFACE = 0.06
_LEAST_SHARE = 0.08
_MOST_HOPS, _MOST_ROUNDS = 6, 6
_ROWS_PER_JOB = 64


class Sheets(NamedTuple):
    """Surfaces stacked from front to back at each pixel: [S, H, W], and [S, H, W, 3] of light."""

    disparity: np.ndarray
    alpha: np.ndarray
    light: np.ndarray
    least_blur: np.ndarray  # with less, no lens sees it


class _Places(NamedTuple):
    """The far sides of the map's steps."""

    hops: np.ndarray  # [way, H, W]: how many strides to the next one; 0 for none
    numbers: np.ndarray  # [H, W], into `patches`
    patches: np.ndarray  # [N, scale, 6]: the mean light, slope (y, x) and trust of its own surface


def fill_hidden(sheets: Sheets, visible: int, trust: np.ndarray, largest_blur: float, most: float) -> None:
    """Fill the sheets after number `visible`, whose pixels are as sure as `trust` says, with light up to `most`."""
    disparity = sheets.disparity[visible]
    hops, steps = np.zeros((len(_WAYS), *disparity.shape), np.uint16), np.zeros(disparity.shape, bool)
    _count_hops(disparity, hops, steps)
    if not steps.any():
        return
    values = np.dstack([sheets.light[visible], _slope(disparity), _slope(disparity.T).T, trust**2 + 1e-4])
    values[..., :5] *= values[..., 5:]
    patches, spare = [], np.empty_like(values)
    bands = [(top, min(top + _ROWS_PER_JOB, len(steps))) for top in range(0, len(steps), _ROWS_PER_JOB)]
    for scale in range(_SCALES):
        thread_map(lambda rows, job=(values, disparity, 2**scale, spare): _smooth(*job, rows), bands)  # type: ignore[misc]
        values, spare = spare, values
        patches.append(values[steps])
        patches[-1][:, :5] /= patches[-1][:, 5:]
        patches[-1][:, :3] = patches[-1][:, :3].clip(0, most)
    del values, spare
    numbers = np.cumsum(steps, dtype=np.int32).reshape(steps.shape) - 1
    places, farthest = _Places(hops, numbers, np.stack(patches, 1)), float(disparity.min())
    thread_map(lambda rows: _peel(places, sheets, visible, farthest, float(largest_blur), rows), bands)


def _slope(disparity: np.ndarray) -> np.ndarray:
    """Return the slope down the rows. It is the gentler of the two one-sided ones, so that a step has none."""
    rises = np.diff(disparity, axis=0, prepend=disparity[:1], append=disparity[-1:])
    return np.where(np.abs(rises[1:]) < np.abs(rises[:-1]), rises[1:], rises[:-1]).clip(-_STEEPEST, _STEEPEST)


@kernel
def _count_hops(disparity: np.ndarray, hops: np.ndarray, steps: np.ndarray) -> None:
    height, width = disparity.shape
    for way in range(len(_WAYS)):
        dy, dx = _WAYS[way]
        for row in range(abs(dy), height):
            y = height - 1 - row if dy > 0 else row
            for column in range(abs(dx), width):
                x = width - 1 - column if dx > 0 else column
                if disparity[y + dy, x + dx] < disparity[y, x] - STEP:
                    hops[way, y, x], steps[y + dy, x + dx] = 1, True
                elif 0 < hops[way, y + dy, x + dx] < 2**16 - 1:
                    hops[way, y, x] = hops[way, y + dy, x + dx] + 1


@kernel
def _smooth(values: np.ndarray, disparity: np.ndarray, stride: int, out: np.ndarray, rows: tuple[int, int]) -> None:
    """Run one pass of a 3 x 3 filter with holes, which takes only pixels of the same surface."""
    height, width = disparity.shape
    for y in range(*rows):
        for x in range(width):
            for channel in range(6):
                out[y, x, channel] = 0
            for v in range(y - stride if y >= stride else y, min(y + stride + 1, height), stride):
                for u in range(x - stride if x >= stride else x, min(x + stride + 1, width), stride):
                    if abs(disparity[v, u] - disparity[y, x]) < STEP:
                        weight = np.float32((1 + (v == y)) * (1 + (u == x)) / 16)
                        for channel in range(6):
                            out[y, x, channel] += weight * values[v, u, channel]


@inlined
def _walk(
    places: _Places, disparity: np.ndarray, y: int, x: int, way: int, strides: int, ceiling: float
) -> tuple[int, float]:
    """Go on to a place whose surface, carried on to (y, x), is below `ceiling`. With none, the strides are 0."""
    dy, dx = _WAYS[way, 0], _WAYS[way, 1]
    for _ in range(_MOST_HOPS):
        hop = places.hops[way, y + strides * dy, x + strides * dx]
        if hop == 0:
            break
        strides += hop
        v, u = y + strides * dy, x + strides * dx
        place = places.numbers[v, u]
        carried = disparity[v, u] - strides * (dy * places.patches[place, -1, 3] + dx * places.patches[place, -1, 4])
        if carried < ceiling:
            return strides, carried
    return 0, -1.0


@kernel
def _peel(
    places: _Places, sheets: Sheets, visible: int, farthest: float, largest_blur: float, rows: tuple[int, int]
) -> None:
    disparity, ways = sheets.disparity[visible], len(_WAYS)
    strides, found = np.empty(ways, np.int64), np.empty(ways)
    for y in range(*rows):
        for x in range(disparity.shape[1]):
            own, closest = disparity[y, x], math.inf
            for way in range(ways):
                strides[way], found[way] = -1, own
                closest = min(closest, places.hops[way, y, x] * _LENGTHS[way] or math.inf)
            if _least_blur(closest, own - farthest) > largest_blur:
                continue
            sheet, ceiling, shown_from = visible + 1, own - STEP, math.inf
            for turn in range(_MOST_ROUNDS):
                top = -1.0
                for way in range(ways):
                    if strides[way] and found[way] >= ceiling:
                        strides[way], found[way] = _walk(places, disparity, y, x, way, max(strides[way], 0), ceiling)
                    top = max(top, found[way])
                last = sheet == len(sheets.alpha) - 1 or turn == _MOST_ROUNDS - 1
                ceiling = -1.0 if last else top - _SAME_SURFACE
                votes = total = trusted = red = green = blue = depth = 0.0
                least = shown_from
                for way in range(ways):
                    if strides[way]:
                        distance = strides[way] * _LENGTHS[way]
                        weight = 1 / (distance * distance)
                        votes += weight
                        if found[way] >= ceiling:
                            place = places.numbers[y + strides[way] * _WAYS[way, 0], x + strides[way] * _WAYS[way, 1]]
                            scale = (distance > 3) + (distance > 6) + (distance > 12) + (distance > 24)
                            trust = weight * places.patches[place, scale, 5]
                            trusted += trust
                            red += trust * places.patches[place, scale, 0]
                            green += trust * places.patches[place, scale, 1]
                            blue += trust * places.patches[place, scale, 2]
                            total, depth = total + weight, depth + weight * found[way]
                            least = min(least, _least_blur(distance, own - found[way]))
                if total == 0:
                    break
                if total > _LEAST_SHARE * votes:
                    sheets.disparity[sheet, y, x] = max(depth / total, farthest)
                    sheets.alpha[sheet, y, x], sheets.least_blur[sheet, y, x] = total / votes, least
                    sheets.light[sheet, y, x, 0] = red / trusted
                    sheets.light[sheet, y, x, 1] = green / trusted
                    sheets.light[sheet, y, x, 2] = blue / trusted
                    sheet, shown_from = sheet + 1, least if total < votes else math.inf
                if last:
                    break


@inlined
def _least_blur(distance_px: float, depth: float) -> float:
    """Return a little less than the blur with which a lens sees this far under an edge that is `depth` in front."""
    return 0.9 * (distance_px - 2) / max(depth, 1e-6)
