"""Drawing lamps as bokeh balls, cut by what stands before them.

A pixel that is t px from a lamp, and nearer by the disparity g, hides it from the aperture point that is t / g px out
in the same direction. So one walk outward in each direction finds all that the lamp cannot shine through.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage

from bokehbench.base.devices import thread_map
from bokehbench.baselines.parallax.lamps import Lamp
from bokehbench.baselines.parallax.rims import STEP
from bokehbench.optics.blur import smooth_disc
from bokehbench.protocol.aperture import reach
from bokehbench.protocol.lens import Lens, ball_shape

_POINTS = 6  # on a lamp, from which the aperture is seen
_LEAST_CUT_PX = 2  # a ball of a smaller radius is not cut
_BLENDING = 0.4  # of the width, in the ball, of one pixel of what cuts it
_LAMPS_AT_ONCE = 16


def draw_balls(lamps: Sequence[Lamp], disparity: np.ndarray, lens: Lens) -> np.ndarray:
    """Return the linear light of the lamps' bokeh balls, [H, W, 3]."""
    total = np.zeros((*disparity.shape, 3), np.float32)
    for first in range(0, len(lamps), _LAMPS_AT_ONCE):
        some = lamps[first : first + _LAMPS_AT_ONCE]
        for lamp, ball in zip(some, thread_map(lambda lamp: _ball(lamp, disparity, lens), some)):
            half = (len(ball) - len(lamp.light)) // 2
            top, left = lamp.top - half, lamp.left - half
            frame = total[max(top, 0) : top + ball.shape[0], max(left, 0) : left + ball.shape[1]]
            frame += ball[max(-top, 0) :, max(-left, 0) :][: frame.shape[0], : frame.shape[1]]
    return total


def _ball(lamp: Lamp, disparity: np.ndarray, lens: Lens) -> np.ndarray:
    radius_px = lens.blur * abs(lens.focus - lamp.disparity)
    kernel = smooth_disc(radius_px, ball_shape(lens, lamp.disparity)).astype(np.float32)
    ball = _convolved(lamp.light, kernel).clip(min=0)
    if radius_px >= _LEAST_CUT_PX:
        ball *= _open_shares(lamp, disparity, lens, len(kernel) // 2)[..., None]
    return ball


def _convolved(light: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """Return the full convolution of [H, W, 3]. `scipy.signal` has one, but is slow to import."""
    height, width = np.add(light.shape[:2], kernel.shape) - 1
    size = fft.next_fast_len(height, real=True), fft.next_fast_len(width, real=True)
    spectrum = fft.rfft2(light, size, (0, 1)) * fft.rfft2(kernel, size)[..., None]
    return fft.irfft2(spectrum, size, (0, 1))[:height, :width]


def _open_shares(lamp: Lamp, disparity: np.ndarray, lens: Lens, half: int) -> np.ndarray:
    """Return the share of the lamp that each pixel of its ball sees. The ball reaches `half` px past the lamp."""
    (height, width), side = lamp.light.shape[:2], max(lamp.light.shape[:2])
    shape, widest = (height + 2 * half, width + 2 * half), lens.blur * reach(lens.aperture)
    far = math.ceil(widest) + side
    around = disparity[max(lamp.top - far, 0) : lamp.top + far, max(lamp.left - far, 0) : lamp.left + far]
    greatest_gap = float(around.max()) - lamp.disparity
    if greatest_gap <= STEP:
        return np.ones(shape, np.float32)

    scale, ways = lens.focus - lamp.disparity, 6 * half
    offsets = np.arange(-half - side, half + side + 1, dtype=np.float32) * np.sign(scale)
    way = np.rint(np.arctan2(offsets[:, None], offsets) * ways / (2 * math.pi)).astype(int) % ways
    cells = way * (half + 2) + np.rint(np.hypot(offsets[:, None], offsets)).astype(int).clip(max=half)
    turns, strides = np.arange(ways) * 2 * math.pi / ways, np.arange(1, widest * greatest_gap + 2)
    rows, columns = (np.rint(np.outer(part(turns), strides)).astype(int) for part in (np.sin, np.cos))
    shares, cutting_gap = np.zeros(shape, np.float32), 0.0
    for y, x in _points_on(lamp):
        at = (
            (lamp.top + y + rows).clip(0, len(disparity) - 1),
            (lamp.left + x + columns).clip(0, disparity.shape[1] - 1),
        )
        gaps = disparity[at] - lamp.disparity
        is_open = _open_rays(gaps, abs(scale), half)
        shares += is_open.take(cells[side - y :, side - x :][: shape[0], : shape[1]])
        cutting_gap = max(cutting_gap, float(gaps.max(initial=0, where=strides < widest * gaps)))
    if STEP < cutting_gap < abs(scale) / 2:  # what is close to the lamp is magnified, and its pixels would show
        shares = ndimage.gaussian_filter(shares, _BLENDING * abs(scale) / cutting_gap, mode="nearest")
    return shares / _POINTS


def _points_on(lamp: Lamp) -> np.ndarray:
    """Return pixels (y, x) of the lamp that stand for equal shares of its power."""
    power = lamp.light.sum(2).ravel().cumsum()
    places = np.searchsorted(power, power[-1] * (np.arange(_POINTS) + 0.5) / _POINTS)
    return np.stack(np.unravel_index(places, lamp.light.shape[:2]), 1)


def _open_rays(gaps: np.ndarray, scale: float, half: int) -> np.ndarray:
    """Return whether light gets through, [ways, half + 2], given how much nearer each step is, [ways, steps].

    The result's columns are px from the ball's centre.
    """
    way, step = np.nonzero(gaps > STEP)
    own, following = gaps[way, step], gaps[way, np.minimum(step + 1, gaps.shape[1] - 1)]
    following = np.where(np.abs(following - own) < STEP, following, own)  # so that one surface has no cracks
    ends = np.sort(scale * np.stack([(step + 0.5) / own, (step + 1.5) / following]), 0)
    first, last = way * (half + 2) + np.ceil(ends).clip(max=half + 1).astype(int)
    size = len(gaps) * (half + 2)
    return (np.bincount(first, minlength=size) - np.bincount(last, minlength=size)).cumsum().reshape(len(gaps), -1) == 0
