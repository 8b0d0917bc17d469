"""Rendering the views fast: slabs are drawn a vector at a time into a z-buffer, a band of rows at a time.

A run is 16 neighbours on one surface. They mostly move by the same whole pixels, so drawing them is a few vector
operations. Runs are sorted by disparity and row, so that a band finds the ones that land in it without a search.
"""

import math
from typing import NamedTuple

import numpy as np

from bokehbench.base.devices import thread_map
from bokehbench.base.simd import (
    aligned,
    bare_kernel,
    inlined,
    kernel,
    lanes_above,
    like,
    load,
    maximum,
    minimum,
    store,
    where_above,
)
from bokehbench.baselines.parallax.rims import STEP
from bokehbench.baselines.parallax.scene import VISIBLE, Slabs
from bokehbench.baselines.parallax.views import DISPARITY, GUESSED, LEAST_DEFOCUS, Views

_LANES, _BAND_ROWS = 16, 12
_BINS, _CELLS = 48, 1024  # of the disparity range: to sort runs, and to look up a level
_TOP, _UNDERSIDE, _ALPHA, _LIGHT, _FIELDS = 0, 1, 2, 3, 6
_RUN = np.dtype([("y", "i4"), ("x", "i4"), ("sheet", "i2"), ("lanes", "u2"), ("low", "f4"), ("high", "f4")], align=True)


class _Runs(NamedTuple):
    heads: np.ndarray  # [R] of _RUN
    values: np.ndarray  # [R, field, lane]; a lane of another surface has no alpha
    starts: np.ndarray  # [bin, row + margin]: its first run
    extents: np.ndarray  # [bin, 2]: the least and greatest disparity of its runs
    margin: int  # by which the frame's edge is repeated


def warp(slabs: Slabs, views: Views) -> np.ndarray:
    """Compute quickly what `views.march` computes."""
    _, height, width = slabs.backdrop.shape
    far, near = float(views.bounds[0, 0]), float(views.bounds[0, -1])
    runs = _runs(slabs, views.blur, int(np.abs(views.shifts).max()), far, near)
    cells = far + (near - far) * (np.arange(_CELLS + 1) - 0.5) / _CELLS
    levels = np.stack([np.searchsorted(bounds, cells, "right") - 1 for bounds in views.bounds]).clip(0).astype(np.int16)
    stride = _LANES * (math.ceil(width / _LANES) + 2)
    out = np.empty((LEAST_DEFOCUS + 1, height, width), np.float32)

    def band(top: int) -> None:
        rows = min(_BAND_ROWS, height - top)
        blank, view, total = (aligned((rows, stride, LEAST_DEFOCUS + 1), np.float32) for _ in range(3))
        blank, view, total = (part.reshape(rows, -1, stride) for part in (blank, view, total))
        blank[:], total[:] = 0, 0
        blank[:, :3, _LANES : _LANES + width] = slabs.backdrop[:, top : top + rows].swapaxes(0, 1)
        blank[:, GUESSED], blank[:, DISPARITY], total[:, LEAST_DEFOCUS] = 1, far, np.inf
        view[:] = blank
        _render_band(runs, views, levels, top, blank, view, total)
        out[:, top : top + rows] = total[..., _LANES : _LANES + width].swapaxes(0, 1)

    thread_map(band, range(0, height, _BAND_ROWS))
    out[:LEAST_DEFOCUS] /= len(views.bounds)
    return out


def _runs(slabs: Slabs, blur: float, margin: int, far: float, near: float) -> _Runs:
    heads = np.empty(slabs.backdrop[0].size // 3, _RUN)
    while (count := _find_runs(slabs, blur, margin, heads)) > len(heads):
        heads = np.empty(count, _RUN)
    heads, rows = heads[:count], slabs.backdrop.shape[1] + 2 * margin
    bins = ((heads["high"] - far) / (near - far) * _BINS).astype(np.uint8).clip(0, _BINS - 1)
    order = np.argsort(bins, kind="stable")
    heads, bins = heads.take(order), bins[order].astype(np.int64)
    starts = np.searchsorted(bins * rows + heads["y"] + margin, np.arange(_BINS)[:, None] * rows + np.arange(rows + 1))
    extents = np.array([[near, far]] * _BINS, np.float32)
    runs = _Runs(heads, aligned((count, _FIELDS, _LANES), np.float32), starts, extents, margin)
    _fill_runs(slabs, runs, bins)
    return runs


@kernel
def _find_runs(slabs: Slabs, blur: float, margin: int, heads: np.ndarray) -> int:
    """Find the runs row by row. Return how many there are, even if `heads` is too short for them."""
    sheets, count = slabs.sheets, 0
    _, height, width = sheets.alpha.shape
    for y in range(-margin, height + margin):
        v = min(max(y, 0), height - 1)
        for sheet in range(len(sheets.alpha)):
            for x in range(-margin, width + margin, _LANES):
                left = 0  # a bit for each lane
                for lane in range(_LANES):
                    u = min(max(x + lane, 0), width - 1)
                    left |= (sheets.alpha[sheet, v, u] > 0 and sheets.least_blur[sheet, v, u] <= blur) << lane
                while left:
                    lanes, low, high = 0, np.float32(2), np.float32(-1)
                    for lane in range(_LANES):
                        u = min(max(x + lane, 0), width - 1)
                        top = sheets.disparity[sheet, v, u]
                        if left >> lane & 1 and (not lanes or low - STEP <= top <= high + STEP):
                            lanes, low, high = lanes | 1 << lane, min(low, slabs.underside[sheet, v, u]), max(high, top)
                    if count < len(heads):
                        head = heads[count]
                        head.y, head.x, head.sheet, head.lanes, head.low, head.high = y, x, sheet, lanes, low, high
                    left, count = left & ~lanes, count + 1
    return count


@kernel
def _fill_runs(slabs: Slabs, runs: _Runs, bins: np.ndarray) -> None:
    sheets, (_, height, width) = slabs.sheets, slabs.backdrop.shape
    for run, head in enumerate(runs.heads):
        runs.extents[bins[run], 0] = min(runs.extents[bins[run], 0], head.low)
        runs.extents[bins[run], 1] = max(runs.extents[bins[run], 1], head.high)
        for lane in range(_LANES):
            sheet, y, x = head.sheet, min(max(head.y, 0), height - 1), min(max(head.x + lane, 0), width - 1)
            runs.values[run, _TOP, lane] = sheets.disparity[sheet, y, x]
            runs.values[run, _UNDERSIDE, lane] = slabs.underside[sheet, y, x]
            runs.values[run, _ALPHA, lane] = sheets.alpha[sheet, y, x] if head.lanes >> lane & 1 else 0
            for channel in range(3):
                runs.values[run, _LIGHT + channel, lane] = sheets.light[sheet, y, x, channel]


@inlined
def _level(views: Views, levels: np.ndarray, number: int, cells_per_unit: float, disparity: float) -> int:
    n = np.uint64(number)
    level = np.uint64(levels[n, np.uint64((disparity - views.bounds[0, 0]) * cells_per_unit)])
    while views.bounds[n, level + np.uint64(1)] <= disparity:
        level += np.uint64(1)
    return np.int64(level)  # type: ignore[return-value]


@inlined
def _draw(runs: _Runs, run: int, threshold: float, low: float, high: float, view: np.ndarray, at: int) -> None:
    """Draw the part of a run that lies between two disparities."""
    first, stride = run * _FIELDS * _LANES, view.shape[2]
    top, before = load(runs.values, first + _TOP * _LANES, _LANES), load(view, at + DISPARITY * stride, _LANES)
    depth = where_above(like(top, low), top, before, minimum(top, high))
    depth = where_above(like(top, high), load(runs.values, first + _UNDERSIDE * _LANES, _LANES), depth, before)
    depth = where_above(load(runs.values, first + _ALPHA * _LANES, _LANES), like(top, threshold), depth, before)
    if not lanes_above(depth, before):
        return
    for channel in range(3):
        light, here = load(runs.values, first + (_LIGHT + channel) * _LANES, _LANES), at + channel * stride
        store(view, here, where_above(depth, before, light, load(view, here, _LANES)))
    guessed, here = like(top, runs.heads[np.uint64(run)].sheet >= VISIBLE), at + GUESSED * stride
    store(view, here, where_above(depth, before, guessed, load(view, here, _LANES)))
    store(view, at + DISPARITY * stride, maximum(depth, before))


@bare_kernel
def _render_band(
    runs: _Runs, views: Views, levels: np.ndarray, top: int, blank: np.ndarray, view: np.ndarray, total: np.ndarray
) -> None:
    """Add every view's rows from `top` on to `total`, [row, channel, x + _LANES]."""
    rows, channels, stride = view.shape
    cells_per_unit, last_row = np.float32(_CELLS / (views.bounds[0, -1] - views.bounds[0, 0])), runs.starts.shape[1] - 1
    for number in range(len(views.bounds)):
        bounds, shifts, thresholds = views.bounds[number], views.shifts[number], views.thresholds[number]
        for group in range(_BINS - 1, -1, -1):  # near first, so that what is hidden fails the depth test
            if runs.starts[group, 0] == runs.starts[group, -1]:
                continue
            far = shifts[_level(views, levels, number, cells_per_unit, runs.extents[group, 0]), 0]
            near = shifts[_level(views, levels, number, cells_per_unit, runs.extents[group, 1]), 0]
            begin, end = top - max(far, near) + runs.margin, top + rows - min(far, near) + runs.margin
            for run in range(runs.starts[group, max(begin, 0)], runs.starts[group, min(end, last_row)]):
                head = runs.heads[np.uint64(run)]
                level = _level(views, levels, number, cells_per_unit, head.low)
                while bounds[np.uint64(level)] <= head.high:
                    y, x = head.y + shifts[np.uint64(level), 0] - top, head.x + shifts[np.uint64(level), 1] + _LANES
                    if 0 <= y < rows and 0 <= x <= stride - _LANES:
                        low, high = bounds[np.uint64(level)], bounds[np.uint64(level + 1)]
                        _draw(runs, run, thresholds[np.uint64(head.sheet)], low, high, view, y * channels * stride + x)
                    level += 1
        for y in range(rows):
            for x in range(_LANES, stride - _LANES, _LANES):
                at = (y * channels + DISPARITY) * stride + x
                defocus = load(view, at, _LANES) - views.focus
                least = minimum(load(total, at + stride, _LANES), maximum(defocus, 0 - defocus))
                store(total, at + stride, least)
                for channel in range(LEAST_DEFOCUS):
                    at = (y * channels + channel) * stride + x
                    store(total, at, load(total, at, _LANES) + load(view, at, _LANES))
                    store(view, at, load(blank, at, _LANES))
