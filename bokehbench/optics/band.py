"""The boundary band: where a defocused occlusion edge can change the picture."""

from collections.abc import Iterable, Iterator

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from bokehbench.base.simd import kernel
from bokehbench.protocol.aperture import reach
from bokehbench.protocol.lens import Lens

SEARCH_PX = 4
LEAST_RADIUS_PX = 2.0
DISPARITY_STEP = 0.04


def layer_edges(alphas: Tensor) -> Tensor:
    """Mark the pixels on either side of a change in the frontmost layer with alpha >= 0.5. `alphas` is [L, H, W]."""
    covers = (alphas >= 0.5).cpu().numpy()
    front = np.zeros(covers.shape[1:], np.int16)
    for layer in reversed(range(len(covers))):
        np.copyto(front, layer, where=covers[layer])
    return step_edges(torch.from_numpy(front), 0)


def step_edges(values: Tensor, step: float = DISPARITY_STEP) -> Tensor:
    """Mark the pixels that differ from one of their four neighbours by more than `step`."""
    edges = torch.zeros_like(values, dtype=torch.bool)
    down, across = values.diff(dim=0).abs() > step, values.diff(dim=1).abs() > step
    edges[1:] |= down
    edges[:-1] |= down
    edges[:, 1:] |= across
    edges[:, :-1] |= across
    return edges


def soft_edges(disparity: Tensor) -> Tensor:
    """Find the edges of an estimated map, whose steps are wide: where it steps within 1/256 of the frame."""
    side = 2 * max(1, round(max(disparity.shape) / 512)) + 1
    return torch.from_numpy(ndimage.morphological_gradient(disparity.numpy(), side) > DISPARITY_STEP)


def boundary_band(edges: Tensor, disparity: Tensor, lens: Lens) -> Tensor:
    """Dilate each edge pixel by a disc of the largest blur radius within 4 px of it, at least 2 px."""
    return next(boundary_bands(edges, disparity, [lens]))


def boundary_bands(edges: Tensor, disparity: Tensor, lenses: Iterable[Lens]) -> Iterator[Tensor]:
    """Yield the `boundary_band` of each lens, on the CPU. The search around each edge pixel is done once for all."""
    height, width = edges.shape
    disparity = disparity.cpu()
    rows, columns = np.divmod(np.flatnonzero(edges.cpu().numpy()), width)
    # The radius grows with the distance from the focus, so it is largest at the least or the greatest disparity.
    extremes = torch.from_numpy(_extremes_around(rows, columns, disparity.numpy()))
    of_frame = torch.stack(list(disparity.aminmax()))  # so that a radius over the limit is refused wherever it lies
    extremes = torch.cat([extremes, of_frame[:, None]], 1)
    for lens in lenses:
        radius_px = lens.radius_px(extremes).amax(0)[:-1] * reach(lens.aperture)
        squares = radius_px.double().clamp_(min=LEAST_RADIUS_PX).square_().long()
        yield torch.from_numpy(_paint(rows, columns, squares.numpy(), height, width))


@kernel
def _extremes_around(rows: np.ndarray, columns: np.ndarray, disparity: np.ndarray) -> np.ndarray:
    """Return the least and the greatest disparity within `SEARCH_PX` of each pixel, `[2, N]`."""
    height, width = disparity.shape
    extremes = np.empty((2, len(rows)), disparity.dtype)
    for pixel, (y, x) in enumerate(zip(rows, columns)):
        least = greatest = disparity[y, x]
        for v in range(max(y - SEARCH_PX, 0), min(y + SEARCH_PX + 1, height)):
            half = int(np.sqrt(SEARCH_PX**2 - (v - y) ** 2))
            for u in range(max(x - half, 0), min(x + half + 1, width)):
                least = min(least, disparity[v, u])
                greatest = max(greatest, disparity[v, u])
        extremes[0, pixel] = least
        extremes[1, pixel] = greatest
    return extremes


@kernel
def _paint(rows: np.ndarray, columns: np.ndarray, squares: np.ndarray, height: int, width: int) -> np.ndarray:
    """Paint a disc around each pixel. `squares` are the squared radii, rounded down, which cover the same pixels."""
    steps = np.zeros((height, width + 1), np.int32)  # +1 where a disc's row starts, -1 after it ends
    halves = np.empty(height, np.int64)  # half the width of each row of the disc
    tabled = -1
    first = 0
    while first < len(rows):
        y, square = rows[first], squares[first]
        last = first  # Equal discs that lie side by side are painted as one wide shape.
        while last + 1 < len(rows) and rows[last + 1] == y and squares[last + 1] == square:
            if columns[last + 1] != columns[last] + 1:
                break
            last += 1
        radius = int(np.sqrt(square))
        if square != tabled:
            for down in range(min(radius + 1, height)):
                halves[down] = int(np.sqrt(square - down**2))
            tabled = square
        left, right = columns[first], columns[last] + 1
        for v in range(max(y - radius, 0), min(y + radius + 1, height)):
            half = halves[abs(v - y)]
            steps[v, max(left - half, 0)] += 1
            steps[v, min(right + half, width)] -= 1
        first = last + 1
    band = np.empty((height, width), np.bool_)
    for y in range(height):
        discs = 0
        for x in range(width):
            discs += steps[y, x]
            band[y, x] = discs > 0
    return band
