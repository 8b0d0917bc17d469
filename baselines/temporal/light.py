"""Steadying the light that highlight recovery finds in a shot.

A bokeh ball shows only the sum of its lamp's light. So we average that sum over time, along the motion, and scale each
frame's own light to it. Light stays in the pixels that clipped in that frame, however wrong the flow is.

The average goes on where a lamp is hidden for a while, since a lens still sees part of it around what hides it.
"""

from collections.abc import Iterator, Sequence

import torch
from scipy import ndimage
from torch import Tensor

from bokehbench.optics.motion import Motion, stays_inside, warp

_SPREAD, _LEAST_SPREAD_PX = 0.002, 1.5  # the deviation of the window in which light is summed, by the long side
_MEMORY = 0.9  # each frame counts this much of the next nearer one
_ROUNDS = 2  # One leaves some flicker, since neighbouring lamps share their gains.
_MOST_GAIN = 3.0  # in each round
_FAINTEST = 1e-4


def steadied_light(excess: Tensor, forward: Sequence[Motion], backward: Sequence[Motion]) -> Tensor:
    """Steady the light over white, `[T, 3, H, W]`, in place. The motions lead to the next frame, and back from it."""
    if excess.any():
        # A hidden lamp still counts, so a pixel drops out only where it leaves the frame.
        ahead, back = ([Motion(one.flow, stays_inside(one.flow)) for one in way] for way in (forward, backward))
        for _ in range(_ROUNDS):
            _scale_to_means(excess, ahead, back)
    return excess


def _scale_to_means(excess: Tensor, forward: Sequence[Motion], backward: Sequence[Motion]) -> None:
    sums = [_spread(light) for light in excess]
    later = list(_gathered(sums[::-1], forward[::-1]))[::-1]
    for light, own, past, future in zip(excess, sums, _gathered(sums, backward), later):
        total = past + future
        mean = (own + total[:3]) / (1 + total[3])
        # Each pixel takes the mean gain of the windows that hold it, which keeps the sum of a lamp's light.
        light *= _spread((mean + _FAINTEST) / (own + _FAINTEST)).clamp_(1 / _MOST_GAIN, _MOST_GAIN)


def _spread(light: Tensor) -> Tensor:
    deviation_px = max(_SPREAD * max(light.shape[1:]), _LEAST_SPREAD_PX)
    return torch.from_numpy(ndimage.gaussian_filter(light.numpy(), deviation_px, axes=(1, 2), truncate=2.5))


def _gathered(sums: Sequence[Tensor], to_previous: Sequence[Motion]) -> Iterator[Tensor]:
    """Yield for each frame the weighted sum of those before it in the list, with the weight as a fourth channel."""
    total = torch.zeros(4, *sums[0].shape[1:])
    yield total
    for previous, motion in zip(sums, to_previous):
        total = total + torch.cat([previous, torch.ones_like(previous[:1])])
        total = warp(total, motion.flow).mul_(_MEMORY * motion.visible)
        yield total
