"""Disc kernels and layer compositing in plain torch: differentiable, for any device."""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn import functional

from bokehbench.base.uploads import upload
from bokehbench.protocol.aperture import ROUND, Aperture, reach, squared_radius_at

LEAST_WEIGHT = 1e-8  # keeps the normalisation finite where no plane reaches
_CPU_BATCH_PIXELS = 2**19
_GPU_BATCH_PIXELS = 2**22


def _squared_distances(radius_px: int, shape: Aperture) -> np.ndarray:
    """Return the squared distances from a kernel's centre, as the aperture's shape measures them."""
    half = math.ceil(radius_px * reach(shape))
    offsets = np.arange(-half, half + 1.0)
    return squared_radius_at(shape, offsets, offsets[:, None])


def hard_disc(radius_px: float, shape: Aperture = ROUND) -> np.ndarray:
    """Return a kernel of equal weights within the radius. Below 1 px it is the identity."""
    radius_px += 1e-9  # a radius that is whole but for rounding keeps its rim
    whole = math.floor(radius_px) if reach(shape) == 1 else math.ceil(radius_px)
    inside = _squared_distances(whole, shape) <= radius_px**2
    return inside / inside.sum()


def smooth_disc(radius_px: float, shape: Aperture = ROUND) -> np.ndarray:
    """Return a disc with an antialiased rim, 1 px wide."""
    weights = (radius_px + 0.5 - np.sqrt(_squared_distances(math.ceil(radius_px), shape))).clip(0, 1)
    return weights / weights.sum()


def soft_disc(radius_px: int, shape: Aperture = ROUND) -> np.ndarray:
    """Return MPIB's kernel, (1 + tanh((R^2 - t^2) / 4 + 0.5)) / 2, rounded to 16 bits so that its inside is flat."""
    weights = np.rint(2**15 * (1 + np.tanh((radius_px**2 - _squared_distances(radius_px, shape)) / 4 + 0.5)))
    return weights / weights.sum()


def finest_float(device: torch.device) -> torch.dtype:
    """A Mac's GPU has no float64."""
    return torch.float32 if device.type == "mps" else torch.float64


def planes_per_batch(pixels: int, device: torch.device) -> int:
    """Return how many planes of this many pixels to blur at once. A GPU needs large batches to be kept busy."""
    return max(1, (_CPU_BATCH_PIXELS if device.type == "cpu" else _GPU_BATCH_PIXELS) // pixels)


def blur(planes: Tensor, kernels: Sequence[np.ndarray]) -> Tensor:
    """Convolve each of [P, C, H, W] with its own kernel, repeating the edge.

    The FFT rounds to the precision of `planes`, and encoding magnifies that near black: pass
    float64 for pictures that are scored.
    """
    half = max(len(kernel) for kernel in kernels) // 2
    if half == 0:
        return planes
    centred = np.stack([np.pad(kernel, half - len(kernel) // 2) for kernel in kernels])
    weights = upload(centred.astype(np.float64 if planes.dtype == torch.float64 else np.float32), planes.device)
    height, width = planes.shape[-2:]
    size = next_fast_len(height + 2 * half, real=True), next_fast_len(width + 2 * half, real=True)
    padded = functional.pad(planes, (half,) * 4, mode="replicate")
    blurred = torch.fft.irfft2(torch.fft.rfft2(padded, size) * torch.fft.rfft2(weights[:, None], size), size)
    return blurred[..., 2 * half : 2 * half + height, 2 * half : 2 * half + width]


def blur_finely(planes: Iterable[Tensor], kernels: Iterable[np.ndarray]) -> Iterator[Tensor]:
    """Blur each plane, [C, H, W], by its own kernel, in batches and in the finest float that their device has."""
    pairs = zip(planes, kernels)
    for first, kernel in pairs:
        others = islice(pairs, planes_per_batch(first[0].numel(), first.device) - 1)
        batch, batch_kernels = zip((first, kernel), *others)
        yield from blur(torch.stack(batch).to(finest_float(first.device)), batch_kernels)


def stack(blurred: Iterable[Tensor], normalise: bool) -> Tensor:
    """Composite premultiplied planes [..., 4, H, W] from back to front (Peng et al. 2022, Eq. 3).

    Dividing by the stacked alpha (Eq. 4) removes the dark seams between neighbouring planes.
    """
    planes = iter(blurred)
    total = next(planes)
    for plane in planes:
        total = plane + total * (1 - plane[..., 3:, :, :])
    light, alpha = total.split([3, 1], -3)
    return light / alpha.clamp(min=LEAST_WEIGHT) if normalise else light


def encode(linear: Tensor, gamma: float) -> Tensor:
    return power(linear.float().clamp(0, 1), 1 / gamma)


def power(values: Tensor, exponent: float) -> Tensor:
    """Return `values ** exponent`. On a CPU it is NumPy's, which rounds alike for any number of threads."""
    if values.device.type != "cpu" or values.requires_grad:
        return values**exponent
    return torch.from_numpy(np.power(values.numpy(), exponent))
