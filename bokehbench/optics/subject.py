"""Guessing what a photographer would focus on."""

import numpy as np
from scipy import ndimage
from torch import Tensor
from torch.nn import functional

from bokehbench.optics.focus import focus_point

_GRID = 384  # the long side at which it looks
_CENTRE = 0.22  # of each side: the deviation of a subject from the middle of the frame
_BINS, _DEPTH_OF_A_SUBJECT = 100, 0.04
_UPRIGHT = 0.4  # the disparity that a surface may gain over the frame's height, before it counts as a floor


def subject_point(image: Tensor, disparity: Tensor) -> tuple[int, int]:
    """(x, y) on something that is near the middle, sharp, upright, and in front of what lies beside it."""
    stride = max(1, max(disparity.shape) // _GRID)
    depth = disparity.cpu().numpy()[::stride, ::stride]
    if min(depth.shape) < 8:
        return disparity.shape[1] // 2, disparity.shape[0] // 2
    grey = functional.avg_pool2d(image.cpu().mean(0, keepdim=True), stride, ceil_mode=True)[0].numpy()
    weights = _centrality(depth.shape) * _sharpness(grey) * _uprightness(depth) * _prominence(depth)
    votes, edges = np.histogram(depth, _BINS, (0, 1), weights=weights)
    best = ndimage.gaussian_filter1d(votes, _DEPTH_OF_A_SUBJECT * _BINS, mode="constant").argmax()
    return focus_point(disparity, float(edges[best : best + 2].mean()))


def _centrality(shape: tuple[int, ...]) -> np.ndarray:
    y, x = (np.linspace(-0.5, 0.5, side) / _CENTRE for side in shape)
    return np.exp(-(y[:, None] ** 2 + x**2) / 2)


def _sharpness(grey: np.ndarray) -> np.ndarray:
    """The share of the nearby contrast that lies in the finest detail. Where there is no contrast, it is middling."""
    fine, coarse = (ndimage.uniform_filter(np.abs(grey - ndimage.gaussian_filter(grey, sigma)), 15) for sigma in (1, 4))
    return ((fine + 0.001) / (coarse + 0.004)) ** 2


def _uprightness(depth: np.ndarray) -> np.ndarray:
    slope = ndimage.median_filter(np.gradient(depth, axis=0) * len(depth), (9, 1))
    return 1 / (1 + (slope / _UPRIGHT) ** 2)


def _prominence(depth: np.ndarray) -> np.ndarray:
    """A floor or a backdrop is as far as the rest of its row."""
    return (depth - np.quantile(depth, 0.1, axis=1, keepdims=True)).clip(0, 0.3) + 0.01
