"""The tuned renderer of solid scenes. Each tile goes through all of a ring's views while its data is in cache."""

from collections.abc import Iterator, Sequence
from functools import partial, reduce

import numpy as np

from bokehbench.base.devices import thread_map
from bokehbench.base.simd import aligned
from bokehbench.generator.solid.scene import UNTEXTURED, SolidScene
from bokehbench.generator.solid.tracer import cpu_kernels as kernels
from bokehbench.generator.solid.tracer.cpu_kernels import LANES, TILE_HEIGHT, TILE_WIDTH
from bokehbench.generator.solid.tracer.views import Ring, Sharing, centre_view, rings
from bokehbench.protocol.lens import Lens

_TILE = np.array([TILE_WIDTH, TILE_HEIGHT])
_TILES_AT_ONCE = 64  # bounds the memory of the sums that wait to be added


class CpuRenderer:
    def __init__(self, scene: SolidScene) -> None:
        self.frame = scene.frame
        surfaces = scene.surfaces
        self.corners = scene.project(np.concatenate([surface.points for surface in surfaces]))  # [T, 3, (x, y, d)]
        self.low = reduce(np.minimum, self.corners.swapaxes(0, 1))  # many times as fast as `min` along a short axis
        self.high = reduce(np.maximum, self.corners.swapaxes(0, 1))
        counts, pictures = [len(s.points) for s in surfaces], [s.texture for s in surfaces if s.texture is not None]
        textured = np.array([surface.texture is not None for surface in surfaces])
        self.texture = np.where(textured, textured.cumsum() - 1, UNTEXTURED).repeat(counts)
        self.cut_out = np.repeat([surface.is_cut_out for surface in surfaces], counts)
        uv = np.concatenate([np.zeros((len(s.points), 3, 2)) if s.uv is None else s.uv for s in surfaces])
        self.uv = self._over_depth(uv - np.floor(reduce(np.minimum, uv.swapaxes(0, 1)))[:, None])
        self.light = self._over_depth(np.concatenate([surface.light for surface in surfaces]))
        self.textures = _packed(pictures)
        self.mesh = kernels.Mesh(self.corners, self.light, self.uv, self.texture, self.cut_out)

    def _over_depth(self, values: np.ndarray) -> np.ndarray:
        """Put values at the corners into the form that is linear on the screen."""
        scaled = values * self.corners[..., 2:]
        scaled[:, 1:] -= scaled[:, :1]
        padded = np.zeros((len(values), 3, 4), np.float32)
        padded[..., : values.shape[2]] = scaled
        return padded

    def disparity(self) -> np.ndarray:
        ring, tile = centre_view(), _new_tile()
        boxes, out = self._boxes(ring), np.empty(self.frame.shape + _TILE[::-1], np.float32)
        for x, y in _tile_corners(np.zeros(2, int), np.array(self.frame)):
            triangles = kernels.near_tile(self.mesh, boxes, x, y)
            kernels.draw_view(triangles, self.textures, tile, ring.points[0], ring.offsets[0])
            blocks = tile.disparity.reshape(TILE_HEIGHT // 2, -1, 2, LANES)
            out[y : y + TILE_HEIGHT, x : x + TILE_WIDTH] = blocks.swapaxes(1, 2).reshape(TILE_HEIGHT, TILE_WIDTH)
        return out[: self.frame.height, : self.frame.width].copy()

    def render(
        self,
        lenses: Sequence[Lens],
        rays: int,
        pattern: int = 0,
        rows: range | None = None,
        sharing: Sharing = Sharing.EVEN,
    ) -> np.ndarray:
        """Return linear light, [lenses, H, W, 3], and 0 outside `rows`.

        Tiles are added in one order, on any threads.
        """
        out = np.zeros((len(lenses), *self.frame.shape, 3), np.float32)
        rows = range(self.frame.height) if rows is None else rows
        window = np.array([(0, rows.start), (self.frame.width, rows.stop)])
        for ring in rings(lenses, rays, pattern, sharing) if rows else ():
            shifts, focus_of = ring.refocusing(lenses)
            for start, sums in self._tile_sums(ring, shifts, window):
                for number, weight in ring.weights.items():
                    kernels.add_weighted(out[number], sums[focus_of[number]], start, window, weight)
        return out

    def _tile_sums(self, ring: Ring, shifts: np.ndarray, window: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        least, most = shifts.min((0, 1)), shifts.max((0, 1))
        corners = _tile_corners(window[0] - most, window[1] - least)
        work = partial(self._sum_tile, ring, self._boxes(ring), shifts, window)
        at_once = max(2, min(_TILES_AT_ONCE, 2**24 // int(shifts.shape[1] * np.prod(most - least + _TILE))))
        for first in range(0, len(corners), at_once):
            batch = corners[first : first + at_once]
            yield from zip(np.add(batch, least), thread_map(work, batch))

    def _sum_tile(
        self, ring: Ring, boxes: np.ndarray, shifts: np.ndarray, window: np.ndarray, corner: np.ndarray
    ) -> np.ndarray:
        least, landing = shifts.min((0, 1)), corner + shifts
        used = ((landing > window[0] - _TILE) & (landing < window[1])).all(2).any(1)
        width, height = shifts.max((0, 1)) - least + _TILE
        sums = np.zeros((shifts.shape[1], height, width, 3), np.float32)
        views = ring.points[used], ring.offsets[used], shifts[used] - least
        kernels.sum_views(kernels.near_tile(self.mesh, boxes, *corner), self.textures, _new_tile(), *views, sums)
        return sums

    def _boxes(self, ring: Ring) -> np.ndarray:
        """Return where each triangle may be in some view of a ring. The disparity `pivot` moves least."""
        pivot = (ring.points * ring.offsets).sum() / max(np.square(ring.points).sum(), 1e-30)
        reach = np.abs(ring.points).max() * np.maximum(self.high[:, 2] - pivot, pivot - self.low[:, 2])
        reach += np.abs(ring.offsets - pivot * ring.points).max() + 0.01
        return np.array([*(self.low[:, :2].T - reach), *(self.high[:, :2].T + reach)], np.float32)


def _tile_corners(first: np.ndarray, end: np.ndarray) -> list[np.ndarray]:
    columns, rows = map(range, first, end, _TILE)
    return [np.array([x, y]) for y in rows for x in columns]


def _packed(pictures: Sequence[np.ndarray]) -> kernels.Textures:
    sizes = np.array([(picture.shape[1], picture.shape[0], 0, 0) for picture in pictures], np.int64).reshape(-1, 4)
    starts = np.cumsum([0, *(4 * (sizes[:, :2] + 2).prod(1))])
    texels = aligned((int(starts[-1]),), np.float32)
    for picture, start, end in zip(pictures, starts, starts[1:]):
        padded = texels[start:end].reshape(len(picture) + 2, -1, 4)
        padded[1:-1, 1:-1] = picture
        padded[1:-1, [0, -1]] = picture[:, [-1, 0]]
        padded[[0, -1]] = padded[[-2, 1]]
    return kernels.Textures(texels, starts, 4 * (sizes[:, 0] + 2), sizes.astype(np.float32))


def _new_tile() -> kernels.Tile:
    maps = aligned((4, TILE_HEIGHT * TILE_WIDTH + 2 * LANES), np.float32)  # the spare part keeps them off one cache set
    maps[:] = 0
    setup, row = aligned((kernels.SETUP_ROWS, LANES), np.float32), aligned((3 * TILE_WIDTH + 1,), np.float32)
    disparity, triangle, b, c = (values[: TILE_HEIGHT * TILE_WIDTH] for values in maps)
    return kernels.Tile(disparity, triangle, b, c, setup, row)
