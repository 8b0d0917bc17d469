"""The tuned CPU tracer.

A picture is the sum over layers of the light that reaches the lens from each. Where nothing blurred lies before a
layer, that is a convolution (`convolve`). Elsewhere it is the convolution less the rays that are stopped, or the sum of
those that are not, whichever are fewer (`rays`). A tile that could be visibly off is traced in full (`compose`).
"""

import threading
from collections.abc import Callable, Sequence
from operator import call

import numpy as np
import torch
from torch import Tensor

from bokehbench.base.devices import thread_map
from bokehbench.base.simd import TILE_HEIGHT, TILE_WIDTH, aligned
from bokehbench.generator.layered.scene import Scene
from bokehbench.generator.layered.tracer.bundles import bundles_of, no_bundles
from bokehbench.generator.layered.tracer.clusters import clusters_of, new_work, ray_tree
from bokehbench.generator.layered.tracer.compose import compose_rows
from bokehbench.generator.layered.tracer.convolve import LayerBlur, padding_for
from bokehbench.generator.layered.tracer.loading import load_layers, power
from bokehbench.generator.layered.tracer.reference import ray_steps
from bokehbench.generator.layered.tracer.texels import (
    BLURRED,
    BLURRED_LESS_HIDDEN,
    STILL_BEHIND_ONE,
    Blurs,
    Optics,
    survey,
)
from bokehbench.protocol.aperture import reach
from bokehbench.protocol.lens import Lens

_MOST_SPREAD_PX = 1.0  # a blend of radii farther apart than this is too coarse to try
_ROWS_PER_JOB = 8  # of tiles
_MOST_SPECTRA_BYTES = 2**28


class CpuTracer:
    """A scene made ready for any of `lenses` that has this gamma.

    Rays in `bundled` form round differently, which moves a few pixels by one level. So shards are traced without it.
    """

    def __init__(self, scene: Scene, lenses: Sequence[Lens], gamma: float, bundled: bool = True) -> None:
        self.layers = scene.layers
        self.gamma = gamma
        self.bundled = bundled
        self.height, self.width = scene.layers[0].rgba.shape[1:]
        self.tiles = -(-self.height // TILE_HEIGHT), -(-self.width // TILE_WIDTH)
        self.shape, count = (self.tiles[0] * TILE_HEIGHT, self.tiles[1] * TILE_WIDTH), len(self.layers)
        self.planes = np.array([layer.plane for layer in scene.layers], np.float64)
        pad = padding_for(max(map(self._reach_px, lenses)) + 3 * _MOST_SPREAD_PX)
        self.texels = load_layers(self.layers, self.shape, pad, gamma)
        self.blurs = Blurs(aligned((count, 4, *self.shape), np.float32), np.empty((count, *self.tiles, 4), np.float32))
        self.spectra: dict[tuple[int, ...], np.ndarray] = {}
        self.traced_in_full = 0  # tiles, so far

    def _reach_px(self, lens: Lens) -> float:
        """Return how far any ray strays."""
        corners = np.array([(1, x, y) for x in (0, self.shape[1]) for y in (0, self.shape[0])])
        defocus = np.abs(self.planes @ corners.T - lens.focus).max(1)
        blur = lens.blur * reach(lens.aperture)
        return float((defocus * blur / (1 - blur * np.hypot(*self.planes[:, 1:].T))).max())

    def _optics(self, lens: Lens, rays: int) -> Optics:
        order = ray_tree(rays)[0]
        steps = np.stack([ray_steps(layer, lens, rays)[order] for layer in self.layers])
        planes, longest = self.planes - (lens.focus, 0, 0), np.abs(steps).max((1, 2))
        spread = np.abs(planes[:, 1:]) @ (TILE_WIDTH - 1, TILE_HEIGHT - 1) * (lens.blur > 0)
        still = ~planes.any(1) | (longest == 0)
        return Optics(planes, steps, longest, spread, still, longest * spread > _MOST_SPREAD_PX)

    def trace(self, lens: Lens, rays: int) -> Tensor:
        optics, linear = self._optics(lens, rays), aligned((3, *self.shape), np.float32)
        ways, lowest = survey(self.texels, optics, *self.tiles)
        if sum(spectrum.nbytes for spectrum in self.spectra.values()) > _MOST_SPECTRA_BYTES:
            self.spectra.clear()
        jobs: list[Callable[[], None]] = []
        for layer, way in enumerate(ways):
            needed = (way == BLURRED) | (way == BLURRED_LESS_HIDDEN)
            if needed.any():
                channels = 4 if ((ways[layer + 1 :] == STILL_BEHIND_ONE) & needed).any() else 3
                blur = LayerBlur(self.texels, optics, layer, channels, self.gamma, self.blurs, self.spectra)
                jobs += blur.jobs(needed, lowest[layer])
        thread_map(call, jobs)
        clusters = clusters_of(optics)
        stride = self.texels.values.shape[3]
        bundles = bundles_of(optics, ways, stride) if self.bundled else no_bundles(len(ways))
        own = threading.local()

        def compose(first: int) -> int:
            if not hasattr(own, "work"):
                own.work = new_work(optics, stride)
            rows = first, min(first + _ROWS_PER_JOB, self.tiles[0])
            traced = compose_rows(
                self.texels, optics, clusters, bundles, self.blurs, own.work, ways, rows, self.gamma, linear
            )
            strip = linear[:, rows[0] * TILE_HEIGHT : rows[1] * TILE_HEIGHT]
            power(strip, 1 / self.gamma, strip)
            return traced

        self.traced_in_full += sum(thread_map(compose, range(0, self.tiles[0], _ROWS_PER_JOB)))
        return torch.from_numpy(np.ascontiguousarray(linear[:, : self.height, : self.width]))
