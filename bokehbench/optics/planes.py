"""Sparse RGBA planes, and the one compositor that every layered method renders with.

A disc is constant along most of each row, so its differences along x are few. The CPU kernel adds
those for each stored pixel and takes a running sum: O(radius) a pixel, in float64. Its readable
twin is `composite_in_torch`, which blurs batches of planes by FFT, and is what a GPU runs.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from bokehbench.base.devices import CPU, thread_map
from bokehbench.base.simd import aligned, bare_kernel, lane, like, load, store
from bokehbench.base.uploads import upload
from bokehbench.optics import blur
from bokehbench.optics.blur import LEAST_WEIGHT

_ROWS_PER_JOB = 32


@dataclass
class Planes:
    """A stack of planes. It holds only the pixels with some alpha, plane by plane from the back and row by row."""

    shape: tuple[int, int]
    starts: np.ndarray  # [planes, H + 1]: where each row of each plane begins in the next two
    columns: np.ndarray  # [N]
    rgba: np.ndarray  # [N, 4], display-encoded, straight alpha
    _linear: dict[float, np.ndarray] = field(default_factory=dict, repr=False)
    _uploaded: dict[tuple[float, torch.device], tuple[Tensor, Tensor]] = field(default_factory=dict, repr=False)

    @classmethod
    def from_pixels(cls, shape: tuple[int, int], planes: Iterable[tuple[np.ndarray, np.ndarray]]) -> "Planes":
        """Each plane is the ascending flat indices of its pixels, and their RGBA [n, 4]."""
        starts, columns, values, stored = [], [], [], 0
        for pixels, rgba in planes:
            starts.append(stored + np.searchsorted(pixels, np.arange(shape[0] + 1) * shape[1]))
            columns.append((pixels % shape[1]).astype(np.int32))
            values.append(rgba)
            stored += len(pixels)
        return cls(shape, np.stack(starts), np.concatenate(columns), np.concatenate(values, dtype=np.float32))

    def linear(self, gamma: float) -> np.ndarray:
        """Return the premultiplied linear light, which is kept for the next lens."""
        if gamma not in self._linear:
            light = np.power(self.rgba, np.float32(gamma))
            light[:, 3] = 1
            light *= self.rgba[:, 3:]
            self._linear = {gamma: light}
        return self._linear[gamma]

    def dense(self, gamma: float, device: torch.device = CPU) -> Iterator[Tensor]:
        """Yield each plane as premultiplied linear light, [4, H, W].

        Only the stored pixels travel to the device, and they stay there for the next lens.
        """
        height, width = self.shape
        if (gamma, device) not in self._uploaded:
            row_starts = np.tile(np.arange(height) * width, len(self.starts))
            places = np.repeat(row_starts, np.diff(self.starts).ravel()) + self.columns
            self._uploaded = {(gamma, device): (upload(places, device), upload(self.linear(gamma), device))}
        pixels, light = self._uploaded[gamma, device]
        for starts in self.starts:
            stored = slice(starts[0], starts[-1])
            plane = torch.zeros(height * width, 4, device=device)
            plane[pixels[stored]] = light[stored]
            yield plane.view(height, width, 4).permute(2, 0, 1)


def rgba_rows(image: Tensor) -> np.ndarray:
    """Return an RGB or RGBA image as [H * W, 4]."""
    rows = np.ones((image[0].numel(), 4), np.float32)
    rows[:, : len(image)] = image.flatten(1).T.cpu().numpy()
    return rows


def composite(
    planes: Planes,
    kernels: Sequence[np.ndarray],
    gamma: float,
    normalise: bool,
    surfaces: Sequence[int] | None = None,
    device: torch.device = CPU,
) -> Tensor:
    """Blur each plane by its own kernel and stack them back to front (Peng et al. 2022, Eq. 4).

    Neighbouring planes with one number in `surfaces` are slices of one surface: they add up, and do
    not hide each other.
    """
    numbers = np.arange(len(kernels)) if surfaces is None else np.asarray(surfaces)
    closes = np.append(np.diff(numbers) != 0, True)
    if device.type != "cpu":
        return composite_in_torch(planes, kernels, gamma, normalise, closes, device)
    reach = max(len(kernel) for kernel in kernels) // 2
    height, width = planes.shape
    light = planes.linear(gamma)
    taps = _row_differences(kernels)
    out = np.empty((3, height, width), np.float32)

    def render(top: int) -> None:
        scratch = aligned((2, width + 4 * reach + 2, 4), np.float64)
        scratch[:] = 0
        rows = top, min(top + _ROWS_PER_JOB, height)
        _composite_rows(planes.starts, planes.columns, light, *taps, closes, reach, normalise, rows, scratch, out)

    thread_map(render, range(0, height, _ROWS_PER_JOB))
    return blur.encode(torch.from_numpy(out), gamma)


def composite_in_torch(
    planes: Planes,
    kernels: Sequence[np.ndarray],
    gamma: float,
    normalise: bool,
    closes: np.ndarray,
    device: torch.device = CPU,
) -> Tensor:
    """`closes` says of each plane whether it is the last of its surface."""

    def surfaces() -> Iterator[Tensor]:
        total = None
        for blurred, is_last in zip(blur.blur_finely(planes.dense(gamma, device), kernels), closes):
            total = blurred if total is None else total + blurred
            if is_last:
                yield total / total[3:].clamp(min=1)
                total = None

    return blur.encode(blur.stack(surfaces(), normalise), gamma)


def _row_differences(kernels: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the kernels' non-zero differences along x: where each kernel's begin, their (dy, dx), and weights."""
    offsets, weights = [], []
    for kernel in kernels:
        differences = np.diff(kernel, prepend=0, append=0)
        offsets.append(np.argwhere(differences) - len(kernel) // 2)
        weights.append(differences[differences != 0])
    starts = np.cumsum([0, *map(len, weights)])
    return starts, np.ascontiguousarray(np.concatenate(offsets)), np.concatenate(weights)


@bare_kernel
def _composite_rows(
    starts: np.ndarray,
    columns: np.ndarray,
    light: np.ndarray,
    tap_starts: np.ndarray,
    offsets: np.ndarray,
    weights: np.ndarray,
    closes: np.ndarray,
    reach: int,
    normalise: bool,
    rows: tuple[int, int],
    scratch: np.ndarray,
    out: np.ndarray,
) -> None:
    _, height, width = out.shape
    steps, total, margin = scratch[0], scratch[1], 2 * reach
    zero = like(load(total, 0, 4), 0)
    for y in range(*rows):
        first, last = len(steps), -1  # the part of `steps` that this surface has touched
        for plane in range(len(starts)):
            for tap in range(tap_starts[plane], tap_starts[plane + 1]):
                row, shift, weight = (
                    min(max(y - offsets[tap, 0], 0), height - 1),
                    margin + offsets[tap, 1],
                    weights[tap],
                )
                begin, end = starts[plane, row], starts[plane, row + 1]
                if begin == end:
                    continue
                for pixel in range(begin, end):
                    at = 4 * (columns[np.uint64(pixel)] + shift)
                    store(steps, at, load(steps, at, 4) + like(zero, load(light, 4 * pixel, 4)) * weight)
                left, right = columns[begin], columns[end - 1]
                if left == 0:  # the frame's edge repeats
                    left, value = -reach, like(zero, load(light, 4 * begin, 4)) * weight
                    for at in range(4 * (shift - reach), 4 * shift, 4):
                        store(steps, at, load(steps, at, 4) + value)
                if right == width - 1:
                    right, value = right + reach, like(zero, load(light, 4 * end - 4, 4)) * weight
                    for at in range(4 * (shift + width), 4 * (shift + width + reach), 4):
                        store(steps, at, load(steps, at, 4) + value)
                first, last = min(first, left + shift), max(last, right + shift)
            if closes[plane]:
                running = zero
                for at in range(4 * first, 4 * last + 4, 4):
                    running += load(steps, at, 4)
                    store(steps, at, zero)
                    alpha = lane(running, 3)
                    store(
                        total,
                        at,
                        running / alpha if alpha > 1 else running + load(total, at, 4) * (1 - alpha),
                    )
                first, last = len(steps), -1
        for x in range(width):
            scale = 1 / max(total[margin + x, 3], LEAST_WEIGHT) if normalise else 1.0
            for channel in range(3):
                out[channel, y, x] = total[margin + x, channel] * scale
        for x in range(len(total)):
            store(total, 4 * x, zero)
