"""The weighted sums behind Gather and Scatter (the classical renderer of Peng et al.'s BokehMe).

w(r, t) = (1 + tanh(4 (r - t))) / (2 (r^2 + 0.2)), inside the square |dx|, |dy| <= floor(r) + 1.

On a CPU, 16 neighbouring pixels are done at once. Well inside their smallest radius the weight is
constant, and running sums along rows give it in O(radius); only the ring around it is visited
texel by texel, one whole-numbered distance at a time. The weight is taken as flat, or zero, more
than 1.75 px from the rim, where it is within 1e-6 of that.
"""

import math
from itertools import pairwise, product

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from bokehbench.base.devices import thread_map
from bokehbench.base.simd import Vec, bare_kernel, inlined, like, load, maximum, minimum, store

_RIM_PX = 1.75
_LANES = 16
_FALL = np.exp(8.0 * np.arange(-5, 6)).astype(np.float32)  # exp(8 n) for n from -5 to 5


def weighted_mean(light: Tensor, radius_px: Tensor, scatter: bool) -> Tensor:
    """Blur [3, H, W]. The radius is the source pixel's if `scatter`, else the output pixel's."""
    _, height, width = light.shape
    reach = math.ceil(float(radius_px.max()) + _RIM_PX) + 1
    padding = (reach, reach + 2 * _LANES, reach, reach)
    source, radius = (
        functional.pad(t, padding, mode="replicate").contiguous().numpy() for t in (light, radius_px[None])
    )
    whole = np.floor(radius[0])
    radii = radius[0], whole, np.exp(-8 * (radius[0] - whole))
    bands = np.linspace(0, height, torch.get_num_threads() + 1).astype(int)
    ring, jobs = _ring(reach), list(pairwise(bands))
    if scatter:
        sums = np.zeros((height, 4, source.shape[2] + 2 * reach + 1), np.float32)
        steps = np.zeros(sums.shape)
        thread_map(lambda rows: _scatter(source, radii, ring, rows, np.empty(_LANES, np.float32), sums, steps), jobs)
        total = torch.from_numpy(sums[..., 2 * reach : 2 * reach + width])
        return (total[:, :3] / total[:, 3:]).permute(1, 0, 2).contiguous()
    running, out = (
        torch.from_numpy(source).double().cumsum_(2).numpy(),
        np.empty((3, height, width + _LANES), np.float32),
    )
    thread_map(lambda rows: _gather(source, running, radii, ring, rows, np.empty(_LANES, np.float32), out), jobs)
    return torch.from_numpy(out[..., :width]).contiguous()


def direct_mean(light: Tensor, radius_px: Tensor, scatter: bool) -> Tensor:
    """The same sum, offset by offset: the kernels' readable twin."""
    reach, (height, width) = int(radius_px.max()) + 1, radius_px.shape
    padded = functional.pad(torch.cat([light, torch.ones_like(light[:1]), radius_px[None]]), (reach,) * 4, "replicate")
    total = light.new_zeros(4, height, width)
    for dy, dx in product(range(-reach, reach + 1), repeat=2):
        shifted = padded[:, reach + dy : reach + dy + height, reach + dx : reach + dx + width]
        radius = shifted[4] if scatter else radius_px
        inside = radius.floor() + 1 >= max(abs(dx), abs(dy))
        total += shifted[:4] * (inside * torch.sigmoid(8 * (radius - math.hypot(dx, dy))) / (radius**2 + 0.2))
    return total[:3] / total[3]


def _ring(reach: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Offsets by distance t: where each floor(t) begins, (dy, dx), and (exp(8 frac(t)), square half side)."""
    offsets = np.indices((2 * reach + 1,) * 2).reshape(2, -1).T - reach
    distance = np.hypot(*offsets.T)
    order = np.lexsort((offsets[:, 0], offsets[:, 1], np.floor(distance)))
    offsets, distance = offsets[order], distance[order]
    factors = np.stack([np.exp(8 * (distance % 1)), np.abs(offsets).max(1)], 1).astype(np.float32)
    return np.searchsorted(np.floor(distance), np.arange(reach + 1)), np.ascontiguousarray(offsets), factors


@inlined
def _shells(radius: np.ndarray, y: int, x: int) -> tuple[int, int]:
    """The distances between which the weights of 16 pixels are neither flat nor zero."""
    low = high = radius[y, x]
    for lane in range(1, _LANES):
        low, high = min(low, radius[y, x + lane]), max(high, radius[y, x + lane])
    return max(0, math.floor(low - _RIM_PX)), math.ceil(high + _RIM_PX)


@inlined
def _falloff(radii: tuple, y: int, x: int, shell: int, lanes: np.ndarray) -> Vec:
    """exp(8 (shell - r)) for 16 pixels, kept from overflowing."""
    for lane in range(_LANES):
        lanes[lane] = _FALL[min(max(shell - int(radii[1][y, x + lane]), -5), 5) + 5] * radii[2][y, x + lane]
    return load(lanes, 0, _LANES)


@inlined
def _weight(falloff: Vec, whole: Vec, factors: np.ndarray, tap: int) -> Vec:
    return minimum(maximum(whole + 2 - factors[tap, 1], 0), 1) / (1 + falloff * factors[tap, 0])


@inlined
def _half_width(inner: int, dy: int) -> int:
    """The largest dx with dx^2 + dy^2 < inner^2."""
    return int(math.sqrt(inner * inner - dy * dy - 1))


@bare_kernel
def _gather(
    source: np.ndarray,
    running: np.ndarray,
    radii: tuple,
    ring: tuple,
    rows: tuple,
    lanes: np.ndarray,
    out: np.ndarray,
) -> None:
    starts, offsets, factors = ring
    reach, stride, size = len(starts) - 1, source.shape[2], source.shape[1] * source.shape[2]
    for y in range(rows[0] + reach, rows[1] + reach):
        for x in range(reach, reach + out.shape[2] - _LANES, _LANES):
            here, (inner, outer) = y * stride + x, _shells(radii[0], y, x)
            whole = load(radii[1], here, _LANES)
            red = green = blue = weights = like(whole, 0)
            for shell in range(inner, outer):
                falloff = _falloff(radii, y, x, shell, lanes)
                for tap in range(starts[shell], starts[shell + 1]):
                    weight, at = (
                        _weight(falloff, whole, factors, tap),
                        here + offsets[tap, 0] * stride + offsets[tap, 1],
                    )
                    red += load(source, at, _LANES) * weight
                    green += load(source, at + size, _LANES) * weight
                    blue += load(source, at + 2 * size, _LANES) * weight
                    weights += weight
            for channel in range(3):
                inside = like(load(running, 0, _LANES), (red, green, blue)[channel])
                for dy in range(1 - inner, inner):
                    at, half = channel * size + here + dy * stride, _half_width(inner, dy)
                    inside += load(running, at + half, _LANES) - load(running, at - half - 1, _LANES)
                at = (channel * out.shape[1] + y - reach) * out.shape[2] + x - reach
                store(out, at, inside / (weights + starts[inner]))


@bare_kernel
def _scatter(
    source: np.ndarray,
    radii: tuple,
    ring: tuple,
    rows: tuple,
    lanes: np.ndarray,
    sums: np.ndarray,
    steps: np.ndarray,
) -> None:
    """Add every source's share to the output rows [rows[0], rows[1]) of `sums`, [H, 4, padded W]."""
    starts, offsets, factors = ring
    reach, stride, size, line = (
        len(starts) - 1,
        source.shape[2],
        source.shape[1] * source.shape[2],
        sums.shape[2],
    )
    for y in range(rows[0], rows[1] + 2 * reach):
        for x in range(0, stride - _LANES, _LANES):
            here, (inner, outer) = y * stride + x, _shells(radii[0], y, x)
            radius, whole = load(radii[0], here, _LANES), load(radii[1], here, _LANES)
            unit = 1 / (radius * radius + 0.2)
            red, green = load(source, here, _LANES) * unit, load(source, here + size, _LANES) * unit
            values = red, green, load(source, here + 2 * size, _LANES) * unit, unit
            for shell in range(inner, outer):
                falloff = _falloff(radii, y, x, shell, lanes)
                for tap in range(starts[shell], starts[shell + 1]):
                    row = y - reach + offsets[tap, 0]
                    if rows[0] <= row < rows[1]:
                        weight = _weight(falloff, whole, factors, tap)
                        for channel in range(4):
                            at = (4 * row + channel) * line + x + reach + offsets[tap, 1]
                            store(sums, at, load(sums, at, _LANES) + values[channel] * weight)
            for row in range(max(rows[0], y - reach + 1 - inner), min(rows[1], y - reach + inner)):
                half = _half_width(inner, row - y + reach)
                for channel in range(4):
                    at = (4 * row + channel) * line + x + reach
                    store(steps, at - half, load(steps, at - half, _LANES) + values[channel])
                    store(steps, at + half + 1, load(steps, at + half + 1, _LANES) - values[channel])
    for row in range(rows[0], rows[1]):
        for channel in range(4):
            inside = 0.0
            for x in range(line):
                inside += steps[row, channel, x]
                sums[row, channel, x] += inside
