"""SSIM (Wang et al. 2004), as scikit-image gives it with Gaussian weights."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from bokehbench.base.simd import kernel

_BORDER = 5  # the half width of SSIM's window
_WINDOW = np.exp(-(np.arange(-_BORDER, _BORDER + 1) ** 2) / (2 * 1.5**2))
_WINDOW /= _WINDOW.sum()
_C1, _C2 = 0.01**2, 0.03**2


def against(truth: Tensor) -> Callable[[Tensor], Tensor]:
    return lambda prediction: _ssim_map(prediction, truth)


def _moments(x: Tensor, y: Tensor) -> Tensor:
    """Return the Gaussian means of x, x^2 and x y, [3, 3, H - 10, W - 10]."""
    x, y = (t if t.device.type == "mps" else t.double() for t in (x, y))
    moments = torch.stack([x, x * x, x * y])
    for axis in (-1, -2):
        length = moments.shape[axis] - 2 * _BORDER
        total = moments.narrow(axis, 0, length) * _WINDOW[0]
        for shift in range(1, len(_WINDOW)):
            total.add_(moments.narrow(axis, shift, length), alpha=_WINDOW[shift])
        moments = total
    return moments


def direct_ssim_map(x: Tensor, y: Tensor) -> Tensor:
    """Return SSIM (Wang et al. 2004) without its 5 px border, averaged over the channels.

    This is the twin of the CPU kernel.
    """
    (mean_x, square_x, product), (mean_y, square_y, _) = _moments(x, y), _moments(y, y)
    covariance, power = product - mean_x * mean_y, mean_x**2 + mean_y**2
    return (
        (2 * mean_x * mean_y + _C1) * (2 * covariance + _C2) / ((power + _C1) * (square_x + square_y - power + _C2))
    ).mean(0)


def _ssim_map(x: Tensor, y: Tensor) -> Tensor:
    return torch.from_numpy(_ssim_rows(x.numpy(), y.numpy())) if x.device.type == "cpu" else direct_ssim_map(x, y)


@kernel
def _ssim_rows(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Compute SSIM row by row, in cache. Filtering the truth again costs less than reading stored statistics would."""
    _, height, width = x.shape
    inner, side = width - 2 * _BORDER, len(_WINDOW)
    out = np.zeros((height - 2 * _BORDER, inner))
    terms, across, means = np.empty((4, width)), np.empty((side, 4, inner)), np.empty((4, inner))
    for channel in range(3):
        for row in range(height):
            for column in range(width):
                a, b = np.float64(x[channel, row, column]), np.float64(y[channel, row, column])
                terms[0, column], terms[1, column], terms[2, column], terms[3, column] = (
                    a,
                    b,
                    a * a + b * b,
                    a * b,
                )
            for term in range(4):
                source, target = terms[term], across[row % side, term]
                for column in range(inner):
                    total = 0.0
                    for shift in range(2 * _BORDER + 1):
                        total += _WINDOW[shift] * source[column + shift]
                    target[column] = total
            if row < side - 1:
                continue
            means[:] = 0
            for shift in range(side):
                flat, source, weight = (
                    means.reshape(-1),
                    across[(row + 1 + shift) % side].reshape(-1),
                    _WINDOW[shift],
                )
                for index in range(len(flat)):
                    flat[index] += weight * source[index]
            target = out[row - side + 1]
            for column in range(inner):
                both, power = (
                    means[0, column] * means[1, column],
                    means[0, column] ** 2 + means[1, column] ** 2,
                )
                similar = (2 * both + _C1) * (2 * (means[3, column] - both) + _C2)
                target[column] += similar / (3 * (power + _C1) * (means[2, column] - power + _C2))
    return out
