"""The tuned CPU tracer: decides what each tile needs, and hands the work to cpu_kernels.

A tile whose rays all end on one layer is a convolution of that layer with the aperture's texel
weights. On a slanted layer it is a blend of three such convolutions, at neighbouring defocus
values. In other tiles the same holds for most rays, and the rest are traced one by one, as are all the
rays of a tile whose blend could be off by half a level.
"""

import math
import threading
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from bokehbench.base.devices import thread_map
from bokehbench.base.simd import TILE_HEIGHT, TILE_WIDTH, aligned
from bokehbench.generator.layered.scene import Scene
from bokehbench.generator.layered.tracer import cpu_kernels as kernels
from bokehbench.generator.layered.tracer.reference import aperture, ray_steps
from bokehbench.generator.layered.tracer.texels import pad_layer, visible_layers
from bokehbench.lens import Lens

_BLEND_LEVELS = 0.5
_MAX_KNOT_PX = 1.0  # a blend of radii farther apart than this is too coarse to try


class CpuTracer:
    """A scene made ready for any of `lenses` that has this gamma."""

    def __init__(self, scene: Scene, lenses: Sequence[Lens], gamma: float) -> None:
        self.layers, self.gamma = scene.layers, gamma
        self.height, self.width = scene.layers[0].rgba.shape[1:]
        rows, columns = -(-self.height // TILE_HEIGHT), -(-self.width // TILE_WIDTH)
        self.shape = (rows * TILE_HEIGHT, columns * TILE_WIDTH)
        self.corners = np.indices((rows, columns)).reshape(2, -1).T * (TILE_HEIGHT, TILE_WIDTH)  # y, x
        self.planes = np.array([(layer.disparity, *layer.slope) for layer in scene.layers], np.float64)
        across = self.planes[:, 1:] * (TILE_WIDTH - 1, TILE_HEIGHT - 1)
        self.spread = np.abs(across).sum(1)  # the range of each layer's disparity inside a tile
        self.lowest = self.planes[:, 0] + self.corners[:, ::-1] @ self.planes[:, 1:].T + across.clip(None, 0).sum(1)
        self.pad = math.ceil(max(self._reach_px(lens, knots=2).max() for lens in lenses)) + 7
        height, width = (side + 2 * self.pad for side in self.shape)
        self.texels = np.empty((len(self.layers), 4, height, width), np.float32)
        self.counts = np.empty((len(self.layers), height + 1, width + 1), np.int64)
        thread_map(self._load_layer, range(len(self.layers)))

    def _load_layer(self, index: int) -> None:
        # NumPy's power, unlike torch's, rounds alike however many threads there are.
        rgba = np.ascontiguousarray(self.layers[index].rgba.detach().cpu().numpy())
        light = np.power(rgba[:3], np.float32(self.gamma), where=rgba[3] > 0, out=np.zeros_like(rgba[:3]))
        pad_layer(light, rgba[3], self.pad, self.texels[index], self.counts[index])

    def _reach_px(self, lens: Lens, knots: int = 0) -> np.ndarray:
        """How far rays can stray from each tile on each layer, [tiles, layers]."""
        low = self.lowest - lens.focus
        defocus = np.maximum(np.abs(low), np.abs(low + self.spread)) + knots * self.spread
        return defocus * lens.blur / (1 - lens.blur * np.hypot(*self.planes[:, 1:].T))

    def trace(self, lens: Lens, rays: int) -> Tensor:
        mu, nu = aperture(rays).T
        order = np.lexsort((mu, np.floor(nu * 8)))  # neighbouring rays read the same cache lines
        steps = np.stack([ray_steps(layer, lens, rays)[order] for layer in self.layers])
        planes, spread = self.planes - (lens.focus, 0, 0), self.spread * (lens.blur > 0)
        tolerance = _BLEND_LEVELS / 255 * self.gamma * rays**0.25  # the kernels compare sums, not means
        layers = self.texels, self.counts, self.pad, planes, steps, tolerance
        seen = visible_layers(self.counts, self.corners + self.pad, self._reach_px(lens))
        linear = aligned((3, *self.shape), np.float32)
        work = _Workspace(len(planes), math.ceil(self._reach_px(lens, knots=2).max()) + 6, rays)

        # A flat layer in focus looks the same along every ray, so it does not prevent a convolution.
        moving = seen & ((spread > 0) | (planes[:, 0] != 0)) & (lens.blur > 0)
        blurred = np.where(moving.any(1), moving.argmax(1), seen.argmax(1))
        blend = bool(lens.blur * spread.max() <= _MAX_KNOT_PX and self.gamma <= 4)
        per_ray = (moving.sum(1) > 1) | ((spread[blurred] > 0) & (not blend))

        def convolve(job: tuple[int, float, np.ndarray]) -> None:
            index, centre, tiles = job
            rejected = np.zeros(len(tiles), bool)
            kernels.convolve_tiles(
                layers,
                self.corners[tiles],
                seen[tiles],
                index,
                centre,
                spread[index],
                work.arrays,
                linear,
                rejected,
            )
            per_ray[tiles] = rejected

        jobs = []
        for index, spacing in enumerate(spread):
            tiles = np.flatnonzero(~per_ray & (blurred == index))
            low = self.lowest[tiles, index] - lens.focus
            centres = (np.floor(low / spacing) + 1) * spacing if spacing else low
            for centre in np.unique(centres if lens.blur else 0.0):
                jobs += [(index, centre, part) for part in _split(tiles[(centres == centre) | (not lens.blur)], 512)]
        thread_map(convolve, jobs)
        thread_map(
            lambda tiles: kernels.trace_tiles(layers, self.corners[tiles], seen[tiles], blend, work.arrays, linear),
            _split(np.flatnonzero(per_ray), 32),
        )
        thread_map(lambda channel: np.power(channel, np.float32(1 / self.gamma), out=channel), linear)
        return torch.from_numpy(np.ascontiguousarray(linear[:, : self.height, : self.width]))


class _Workspace(threading.local):
    """Each thread's own buffers, since the kernels allocate nothing."""

    def __init__(self, layers: int, reach: int, rays: int) -> None:
        side = 2 * reach + 1
        blocks = min(12 * rays, side * side // 4 + side)
        scratch = aligned((8 + layers, kernels.LANES), np.float32)
        scratch[:] = 0
        grids, weights = np.zeros((layers, side, side, 4), np.float32), aligned((blocks, 16), np.float32)
        self.arrays = grids, np.empty(blocks, np.int64), weights, scratch, np.empty((layers, 3))


def _split(tiles: np.ndarray, size: int) -> list[np.ndarray]:
    return [tiles[start : start + size] for start in range(0, len(tiles), size)]
