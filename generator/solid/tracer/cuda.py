"""The GPU renderer of solid scenes. It takes the CPU renderer's triangles and the same rings of views.

The host cuts each triangle's bounding box into square patches once. It knows every size before a launch, so nothing
is ever read back from the device.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from bokehbench.base.triton_trial import is_interpreted
from bokehbench.base.uploads import upload
from bokehbench.generator.solid.scene import UNTEXTURED, SolidScene, rectangle
from bokehbench.generator.solid.tracer import cuda_kernels as kernels
from bokehbench.generator.solid.tracer.cpu import CpuRenderer
from bokehbench.generator.solid.tracer.views import Ring, Sharing, rings
from bokehbench.protocol.frame import Frame
from bokehbench.protocol.lens import Lens

PATCH_SIDES = (1, 2, 4, 8)  # in px
_PATCH_COST = 8  # of setting a patch up, in pixels tested
LANES = 2**17 if is_interpreted() else 256  # pixels of a program. The interpreter pays for each program, in Python
_PIXELS_AT_ONCE = 2**23  # of the views of one batch; each takes 24 bytes
_JOBS_AT_ONCE = 2**30  # patches times views, which the kernel counts in 32 bits


class CudaRenderer:
    def __init__(self, scene: CpuRenderer, device: torch.device) -> None:
        self.scene = scene
        self.device = device
        self.corners = self._upload(scene.corners, np.float32)
        self.light = self._upload(scene.light, np.float32)
        self.uv = self._upload(scene.uv, np.float32)
        self.texels = self._upload(scene.textures.texels, np.float32)
        self.materials = self._upload(_materials(scene), np.int32)

    def _upload(self, values: np.ndarray, dtype: type) -> Tensor:
        return upload(np.ascontiguousarray(values, dtype), self.device)

    def render(
        self,
        lenses: Sequence[Lens],
        rays: int,
        pattern: int = 0,
        rows: range | None = None,
        sharing: Sharing = Sharing.EVEN,
    ) -> Tensor:
        """Return linear light, [lenses, H, W, 3], and 0 outside `rows`."""
        frame = self.scene.frame
        out = torch.zeros(len(lenses), *frame.shape, 3, device=self.device)
        rows = range(frame.height) if rows is None else rows
        if not rows:
            return out
        views = rings(lenses, rays, pattern, sharing)
        reach = max(np.abs(ring.points).max() for ring in views)
        by_side = _patches(self.scene, reach, [lens.focus for lens in lenses], rows)
        patches = {side: self._upload(found, np.int32) for side, found in by_side.items() if len(found)}
        with torch.cuda.device(self.device if self.device.type == "cuda" else -1):
            for ring in views:
                shifts, focus_of = ring.refocusing(lenses)
                sums = self._sum_ring(ring, shifts, rows, patches)
                for number, weight in ring.weights.items():
                    in_focus = sums[focus_of[number], ..., :3]
                    out[number, rows.start : rows.stop].add_(in_focus, alpha=weight)
        return out

    def _sum_ring(self, ring: Ring, shifts: np.ndarray, rows: range, patches: dict[int, Tensor]) -> Tensor:
        """Sum a ring's views into [focuses, rows, W, 4]. Each is drawn once, on a canvas that serves every focus."""
        columns = self.scene.frame.width
        focuses = shifts.shape[1]
        most = shifts.max((0, 1))
        width, height = (most - shifts.min((0, 1)) + (columns, len(rows))).tolist()
        views = self._upload(np.column_stack([ring.points, ring.offsets + most - (0, rows.start)]), np.float32)
        starts = self._upload((most - shifts) @ (1, width), np.int32)
        most_patches = max(map(len, patches.values()), default=1)
        at_once = max(1, min(_PIXELS_AT_ONCE // (height * width), _JOBS_AT_ONCE // most_patches))
        sums = torch.zeros(focuses, len(rows), columns, 4, device=self.device)
        for batch, batch_starts in zip(views.split(at_once), starts.split(at_once)):
            colours = self._shaded(batch.clone(), height, width, patches)  # a copy is aligned, so it compiles once
            grid = _programs(len(rows) * columns, LANES), focuses
            kernels.add_views[grid](
                sums, colours, batch_starts.clone(), len(batch), height, width, len(rows), columns, LANES
            )
        return sums

    def _shaded(self, views: Tensor, height: int, width: int, patches: dict[int, Tensor]) -> Tensor:
        shape = len(views), height, width
        textures = self.uv, self.materials, self.texels
        nearest = torch.zeros(shape, dtype=torch.int64, device=self.device)
        for side, own in patches.items():
            each = LANES // side**2
            grid = (_programs(len(own) * len(views), each),)
            kernels.draw[grid](nearest, own, self.corners, *textures, views, len(own), *shape, side, each)
        colours = torch.empty(*shape, 4, device=self.device)
        grid = (_programs(nearest.numel(), LANES),)
        kernels.shade[grid](colours, nearest, self.corners, self.light, *textures, views, *shape, LANES)
        return colours


def _programs(jobs: int, each: int) -> int:
    return -(-jobs // each)


def _materials(scene: CpuRenderer) -> np.ndarray:
    textures = np.column_stack([scene.textures.starts[:-1] // 4, scene.textures.sizes[:, :2].astype(np.int64)])
    with_none = np.concatenate([textures, [(UNTEXTURED, 1, 1)]])  # last, which is where UNTEXTURED indexes
    return np.column_stack([with_none[scene.texture], scene.cut_out])


def _patches(scene: CpuRenderer, reach: float, focuses: Sequence[float], rows: range) -> dict[int, np.ndarray]:
    """Return rows of (triangle, x, y) for each size of patch. They cover the triangle's box in any view.

    `reach` is the farthest that an aperture point lies from the centre. A triangle takes the side that costs least.
    """
    low, high = scene.low, scene.high
    moves = reach * np.maximum(high[:, 2:] - min(focuses), max(focuses) - low[:, 2:]) + 1
    may_show = (high[:, :2] + moves >= (0, rows.start)) & (low[:, :2] - moves <= (scene.frame.width, rows.stop))
    triangles = np.flatnonzero(may_show.all(1))
    spread = (high - low)[triangles]
    canvas = np.array([scene.frame.width, len(rows)]) + reach * (max(focuses) - min(focuses)) + 3
    box_px = np.minimum(spread[:, :2] + reach * spread[:, 2:] + 1e-3, canvas).astype(np.int64) + 1
    counts = [-(-box_px // side) for side in PATCH_SIDES]
    cheapest = np.argmin([count.prod(1) * (side**2 + _PATCH_COST) for count, side in zip(counts, PATCH_SIDES)], 0)
    found = {}
    for number, side in enumerate(PATCH_SIDES):
        across, down = counts[number][cheapest == number].T
        total = across * down
        place = np.arange(total.sum()) - (total.cumsum() - total).repeat(total)
        row, column = np.divmod(place, across.repeat(total))
        found[side] = np.column_stack([triangles[cheapest == number].repeat(total), side * column, side * row])
    return found


def trial(device: torch.device) -> tuple[Tensor, Tensor]:
    """Draw cut-outs of every patch size before a wall, with this renderer and with the CPU's."""
    rng = np.random.default_rng(0)
    empty = SolidScene(Frame(48, 40), 60.0, [])
    square = np.array([(-1, -1), (1, -1), (-1, 1), (1, 1)])
    surfaces = [rectangle(empty.unproject(24 + 99 * square, 0.1), rng.uniform(0.5, 1, (32, 32, 4)).astype(np.float32))]
    for half_px in (0.4, 0.9, 1.8, 12):
        corners = empty.unproject(rng.uniform(12, 36, 2) + half_px * square, rng.uniform(0.5, 0.9))
        surfaces.append(rectangle(corners, rng.uniform(0, (0.2, 0.2, 0.2, 1.3), (6, 6, 4)).astype(np.float32)))
    scene = CpuRenderer(SolidScene(empty.frame, empty.focal_px, surfaces))
    lenses = [Lens(6, 0.1), Lens(6, 0.7)]
    return CudaRenderer(scene, device).render(lenses, 16), torch.from_numpy(scene.render(lenses, 16))
