"""One layer through all the rays, which is a convolution with their texel weights: directly, or by FFT.

On a slanted layer the weights change from pixel to pixel. Each tile then takes a parabola through the convolutions at
three neighbouring knots of defocus, and the parabola's departure from a line bounds its own error.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy import fft

from bokehbench.base.simd import (
    TILE_HEIGHT,
    TILE_WIDTH,
    Vec,
    bare_kernel,
    inlined,
    kernel,
    largest,
    like,
    load_tile,
    maximum,
    store_tile,
    where_above,
)
from bokehbench.generator.layered.tracer.texels import Blurs, Optics, Texels, least_defocus, texel_index, tile_defocus

_DIRECT_PX = {"flat": 6.0, "slanted": 11.0}  # the radius up to which a direct sum is the quicker
_FINEST_KNOT_PX, _FFT_KNOT_PX = 0.02, 0.6
_FLAT_SIDE, _SLANTED_PATCH = 512, 128  # of an FFT that stays in cache; and of a patch that needs few knots
_REACH_STEP = 16
_FLOAT32_GAMMA = 2.25  # above it, encoding would make the rounding of a float32 FFT visible near black
_ROUNDING = {np.float32: 5e-7, np.float64: 2e-15}
_FFT_DOUBT = 0.5  # of the bend. Far from focus, a convolution has no kink between two knots


def padding_for(reach_px: float) -> int:
    """Return the padding that the texels need around the frame.

    It comes in steps, so that lenses can share a layer's spectra.
    """
    return _REACH_STEP * math.ceil((reach_px + 3) / _REACH_STEP)


@kernel
def _weights(steps: np.ndarray, defocus: float, reach: int) -> np.ndarray:
    """Return the mean bilinear weight that the rays give each texel around a pixel."""
    weights, share = np.zeros((2 * reach + 1, 2 * reach + 1)), 1 / len(steps)
    for ray in range(len(steps)):
        x, y = steps[ray, 0] * defocus + reach, steps[ray, 1] * defocus + reach
        left, top = int(x), int(y)
        fx, fy = x - left, y - top
        weights[top, left] += (1 - fx) * (1 - fy) * share
        weights[top, left + 1] += fx * (1 - fy) * share
        weights[top + 1, left] += (1 - fx) * fy * share
        weights[top + 1, left + 1] += fx * fy * share
    return weights


@inlined
def _parabola(below: Vec, value: Vec, above: Vec, place: Vec) -> tuple[Vec, float]:
    """Return the parabola's value at `place`, which runs from -1 to 1, and its largest bend."""
    bend = (below + above) * 0.5 - value
    return value + place * ((above - below) * 0.5 + place * bend), largest(maximum(bend, 0 - bend))


@inlined
def _keep(blurs: Blurs, layer: int, channel: int, y: int, x: int, value: Vec, doubt: float) -> None:
    _, _, height, width = blurs.values.shape
    store_tile(blurs.values, ((4 * layer + channel) * height + y) * width + x, width, value)
    blurs.doubts[layer, y // TILE_HEIGHT, x // TILE_WIDTH, channel] = doubt


@kernel
def _convolve_tiles(
    texels: Texels, optics: Optics, layer: int, channels: int, corners: np.ndarray, spacing: float, blurs: Blurs
) -> None:
    """Blur tiles of one layer. They come in order of defocus, so that neighbours share their knots."""
    stride, first = texels.values.shape[3], 0
    while first < len(corners):
        low = least_defocus(optics, layer, corners[first, 0], corners[first, 1])
        centre, last = low + spacing, first + 1
        while last < len(corners):
            if (
                least_defocus(optics, layer, corners[last, 0], corners[last, 1]) + optics.spread[layer]
                > centre + spacing
            ):
                break
            last += 1
        reach = int(optics.longest[layer] * (abs(centre) + spacing)) + 2
        knots = [_weights(optics.steps[layer], centre + n * spacing, reach) for n in range(-1, 2)]
        offsets, weights, taps = np.empty(knots[0].size, np.int64), np.empty((knots[0].size, 3), np.float32), 0
        for v in range(2 * reach + 1):
            for u in range(2 * reach + 1):
                offsets[taps] = (v - reach) * stride + u - reach
                weights[taps, 0], weights[taps, 1], weights[taps, 2] = knots[0][v, u], knots[1][v, u], knots[2][v, u]
                taps += knots[0][v, u] + knots[1][v, u] + knots[2][v, u] > 0
        _sum_taps(texels, optics, layer, channels, corners[first:last], centre, spacing, offsets[:taps], weights, blurs)
        first = last


@bare_kernel
def _sum_taps(
    texels: Texels,
    optics: Optics,
    layer: int,
    channels: int,
    corners: np.ndarray,
    centre: float,
    spacing: float,
    offsets: np.ndarray,
    weights: np.ndarray,
    blurs: Blurs,
) -> None:
    for tile in range(len(corners)):
        y, x = corners[tile, 0], corners[tile, 1]
        for channel in range(channels):
            start = texel_index(texels, layer, channel, y, x)
            below = value = above = like(load_tile(texels.values, start, 0), 0)
            for tap in range(len(offsets)):
                texel = load_tile(texels.values, start + offsets[tap], texels.values.shape[3])
                below += texel * weights[tap, 0]
                value += texel * weights[tap, 1]
                above += texel * weights[tap, 2]
            place = (tile_defocus(optics, layer, y, x) - centre) * (1 / spacing if spacing else 0.0)
            blended, bend = _parabola(below, value, above, place)
            _keep(blurs, layer, channel, y, x, blended, bend)


@bare_kernel
def _blend_patch(
    optics: Optics,
    layer: int,
    corners: np.ndarray,
    patch: np.ndarray,
    origin: tuple[int, int],
    first_knot: float,
    spacing: float,
    rounding: float,
    blurs: Blurs,
) -> None:
    """`patch` is [knots, channels, h, w], and its first pixel is at `origin` in the frame."""
    knots, channels, height, width = patch.shape
    for tile in range(len(corners)):
        y, x = corners[tile, 0], corners[tile, 1]
        place, knot = tile_defocus(optics, layer, y, x), 0
        if knots > 1:
            middle = least_defocus(optics, layer, y, x) + optics.spread[layer] / 2
            knot = min(max(round((middle - first_knot) / spacing), 1), knots - 2)
            place = (place - (first_knot + knot * spacing)) * (1 / spacing)
        for channel in range(channels):
            at, step = ((knot * channels + channel) * height + y - origin[0]) * width + x - origin[1], patch[0].size
            value, bend = like(place, load_tile(patch, at, width)), 0.0
            if knots > 1:
                below, above = (
                    like(place, load_tile(patch, at - step, width)),
                    like(place, load_tile(patch, at + step, width)),
                )
                value, bend = _parabola(below, value, above, place)
            value = where_above(value, like(value, rounding), value, like(value, 0))  # black stays black
            _keep(blurs, layer, channel, y, x, value, _FFT_DOUBT * bend + rounding)


@dataclass
class LayerBlur:
    """One layer through one lens. `spectra` outlives it, and holds those of the layer's patches if it is flat."""

    texels: Texels
    optics: Optics
    layer: int
    channels: int
    gamma: float
    blurs: Blurs
    spectra: dict[tuple[int, ...], np.ndarray]
    _kernels: dict[tuple[float, ...], np.ndarray] = field(default_factory=dict)

    def jobs(self, needed: np.ndarray, lowest: np.ndarray) -> Iterator[Callable[[], None]]:
        """Yield independent jobs that fill in the `needed` tiles, whose least defocus is `lowest`."""
        corners, lowest = np.argwhere(needed) * (TILE_HEIGHT, TILE_WIDTH), lowest[needed]
        longest, spread = self.optics.longest[self.layer], self.optics.spread[self.layer]
        reach_px = longest * np.maximum(np.abs(lowest), np.abs(lowest + spread))
        direct = reach_px <= _DIRECT_PX["slanted" if spread else "flat"]
        in_order = corners[direct][np.argsort(lowest[direct], kind="stable")]
        # A tile needs half its spread; the rest lets its neighbours share the knots.
        spacing = max(0.65 * spread, _FINEST_KNOT_PX / max(longest, 1)) if spread else 0.0
        for first in range(0, len(in_order), 2048):
            tiles = in_order[first : first + 2048]
            yield partial(
                _convolve_tiles, self.texels, self.optics, self.layer, self.channels, tiles, spacing, self.blurs
            )
        if direct.all():
            return
        corners, lowest, reach = corners[~direct], lowest[~direct], padding_for(reach_px.max())
        side, extent = max(_SLANTED_PATCH if spread else _FLAT_SIDE - 2 * reach, 2 * reach), np.array(needed.shape)
        pieces = np.ceil(extent * (TILE_HEIGHT, TILE_WIDTH) / side)
        size = np.ceil(extent / pieces).astype(int) * (TILE_HEIGHT, TILE_WIDTH)
        patches = (corners // size) @ (int(pieces[1]), 1)
        order = np.argsort(patches, kind="stable")
        for chosen in np.split(order, np.flatnonzero(np.diff(patches[order])) + 1):
            work = self._slanted if spread else partial(self._flat, size, reach)
            yield partial(work, corners[chosen], lowest[chosen])

    def _flat(self, size: np.ndarray, reach: int, corners: np.ndarray, lowest: np.ndarray) -> None:
        start = corners[0] // size * size
        key = self.layer, reach, *start
        if len(self.spectra.get(key, ())) < self.channels:
            self.spectra[key] = self._spectrum(start, size, reach)
        self._finish(self.spectra[key][: self.channels], start, reach, corners, lowest[:1], 0.0)

    def _slanted(self, corners: np.ndarray, lowest: np.ndarray) -> None:
        longest, spread, rays = (
            self.optics.longest[self.layer],
            self.optics.spread[self.layer],
            self.optics.steps.shape[1],
        )
        spacing = max(spread, _FFT_KNOT_PX * min(1, rays / 2500) ** 0.5 / longest)
        first, last = math.floor(lowest.min() / spacing), math.ceil((lowest.max() + spread) / spacing)
        knots = spacing * np.arange(first, max(last, first + 2) + 1)
        start, reach = corners.min(0), int(longest * np.abs(knots).max()) + 2
        size = corners.max(0) - start + np.array([TILE_HEIGHT, TILE_WIDTH])
        self._finish(self._spectrum(start, size, reach), start, reach, corners, knots, spacing)

    def _spectrum(self, start: np.ndarray, size: np.ndarray, reach: int) -> np.ndarray:
        (top, left), (bottom, right) = start + self.texels.pad - reach, start + size + self.texels.pad + reach
        right, bottom = (
            min(end, side + self.texels.pad + reach)
            for end, side in zip((right, bottom), self.blurs.values.shape[:1:-1])
        )
        window = self.texels.values[self.layer, : self.channels, top:bottom, left:right]
        shape = [16 * fft.next_fast_len(math.ceil(side / 16), real=True) for side in size + 2 * reach]
        return fft.rfft2(window if self.gamma <= _FLOAT32_GAMMA else window.astype(np.float64), shape)

    def _finish(
        self,
        spectrum: np.ndarray,
        start: np.ndarray,
        reach: int,
        corners: np.ndarray,
        knots: np.ndarray,
        spacing: float,
    ) -> None:
        height, width, real = spectrum.shape[1], 2 * spectrum.shape[2] - 2, spectrum.real.dtype.type
        top, bottom = corners[:, 0].min(), corners[:, 0].max() + TILE_HEIGHT
        rows = slice(top - start[0] + reach, bottom - start[0] + reach)
        columns = np.empty((len(knots), self.channels, bottom - top, spectrum.shape[2]), spectrum.dtype)
        for number, knot in enumerate(knots):
            product = spectrum * self._kernel(knot, height, width, real)
            columns[number] = fft.ifft(product, axis=1, overwrite_x=True)[:, rows]
        patch, origin = fft.irfft(columns, width), (top, start[1] - reach)
        _blend_patch(self.optics, self.layer, corners, patch, origin, knots[0], spacing, _ROUNDING[real], self.blurs)

    def _kernel(self, defocus: float, height: int, width: int, real: type) -> np.ndarray:
        """Return the spectrum by which a patch's is multiplied."""
        if (key := (defocus, height, width)) not in self._kernels:
            reach = int(self.optics.longest[self.layer] * abs(defocus)) + 2
            places = np.arange(reach, -reach - 1, -1)
            wide: np.ndarray = np.zeros((2 * reach + 1, width), real)
            wide[:, places] = _weights(self.optics.steps[self.layer], defocus, reach)
            narrow = fft.rfft(wide)
            tall = np.zeros((height, narrow.shape[1]), narrow.dtype)
            tall[places] = narrow
            self._kernels[key] = fft.fft(tall, axis=0, overwrite_x=True)
        return self._kernels[key]
