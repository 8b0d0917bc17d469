"""The GPU tracer of layered scenes. A batch of scenes is made ready once, and each lens then takes two launches."""

from functools import lru_cache

import numpy as np
import torch
import triton
from torch import Tensor
from torch.nn import functional

from bokehbench.base.triton_trial import is_interpreted
from bokehbench.base.uploads import upload
from bokehbench.generator.layered.scene import Layer, Scene
from bokehbench.generator.layered.tracer import cuda_kernels as kernels
from bokehbench.generator.layered.tracer import reference
from bokehbench.protocol.aperture import Aperture, reach, spread
from bokehbench.protocol.lens import Lens

TILE = 16  # px a side
RAYS_AT_ONCE = 128 if is_interpreted() else 2  # the interpreter pays for each step, in Python
_CELL = 4  # px a side, of the squares in which a layer counts as clear or opaque
_TILES_AT_ONCE = 128
_RAY_ROWS = 12  # in each radius of the aperture


class CudaLayers:
    """Scenes of one size and one number of layers, on the device that holds their tensors.

    `layers` is [B, L, 4, H, W], `planes` is [B, L, 3] and `gamma` is [B]. All are float32.
    """

    def __init__(self, layers: Tensor, planes: Tensor, gamma: Tensor) -> None:
        self.planes = planes.contiguous()
        self.texels = reference.linear_texels(layers, gamma[:, None, None, None, None]).movedim(2, -1).contiguous()
        alpha = layers[:, :, 3]
        most = functional.max_pool2d(torch.stack([alpha, 1 - alpha], 2).flatten(0, 1), _CELL, ceil_mode=True)
        cells = functional.pad((most > 0).int(), (1, 0, 1, 0))
        self.tables = cells.cumsum(2, dtype=torch.int32).cumsum(3, dtype=torch.int32).contiguous()

    def seen(self, lenses: Tensor, aperture: Aperture) -> Tensor:
        """Return which layers some ray of each tile may hit, [B, L, tiles]."""
        scenes, layers, height, width, _ = self.texels.shape
        tiles = triton.cdiv(height, TILE) * triton.cdiv(width, TILE)
        seen = torch.empty(scenes, layers, tiles, dtype=torch.int8, device=self.texels.device)
        arrays = seen, self.tables, self.planes, lenses
        grid = triton.cdiv(tiles, _TILES_AT_ONCE), scenes
        kernels.find_seen[grid](*arrays, reach(aperture), height, width, layers, TILE, _CELL, _TILES_AT_ONCE)
        return seen

    def trace(self, lenses: Tensor, aperture: Aperture, rays: int) -> Tensor:
        """Return the pictures, [B, 3, H, W]. `lenses` holds each scene's blur, focus and gamma, [B, 3]."""
        device = self.texels.device
        scenes, layers, height, width, _ = self.texels.shape
        out = torch.empty(scenes, 3, height, width, device=device)
        points = upload(_points(aperture, rays), device)
        with torch.cuda.device(device if device.type == "cuda" else -1):
            seen = self.seen(lenses, aperture)
            arrays = out, self.texels, self.planes, lenses, points, seen
            kernels.trace_kernel[seen.shape[2], scenes](*arrays, height, width, rays, layers, TILE, RAYS_AT_ONCE)
        return out


@lru_cache(maxsize=4)
def _points(aperture: Aperture, rays: int) -> np.ndarray:
    """Return the aperture's points row by row, so that consecutive rays find their texels in the cache."""
    points = spread(aperture, reference.aperture(rays))
    row = np.floor(points[:, 1] * _RAY_ROWS)
    return points[np.lexsort((points[:, 0] * (-1) ** row, row))].astype(np.float32)


class CudaTracer:
    """One scene, for every lens of one gamma."""

    def __init__(self, scene: Scene, gamma: float, device: torch.device) -> None:
        self.gamma = gamma
        self.device = device
        layers = torch.stack([upload(layer.rgba.detach(), device) for layer in scene.layers])
        planes = upload(np.array([layer.plane for layer in scene.layers], np.float32), device)
        self.layers = CudaLayers(layers[None], planes[None], torch.full((1,), gamma, device=device))

    def trace(self, lens: Lens, rays: int) -> Tensor:
        numbers = upload(np.array([(lens.blur, lens.focus, lens.gamma)], np.float32), self.device)
        return self.layers.trace(numbers, lens.aperture, rays)[0]


def trial(device: torch.device) -> tuple[Tensor, Tensor]:
    """Draw a cut-out before a slanted wall, with this tracer and with the reference."""
    noise = torch.from_numpy(np.random.default_rng(0).random((7, 20, 24), np.float32))
    scene = Scene([Layer(noise[:4], 0.8), Layer(noise[4:], 0.1, (0.002, 0.001))])
    lens = Lens(5, 0.5)
    return CudaTracer(scene, lens.gamma, device).trace(lens, 7), reference.trace(scene, lens, 7)
