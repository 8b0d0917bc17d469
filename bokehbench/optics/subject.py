"""Guessing what a photographer would focus on."""

import numpy as np
from scipy import ndimage
from torch import Tensor
from torch.nn import functional

_GRID = 384  # the long side at which it looks
_CENTRE = 0.22  # of each side: the deviation of a subject from the middle of the frame
_BINS, _DEPTH_OF_A_SUBJECT = 100, 0.04
_UPRIGHT = 0.4  # the disparity that a surface may gain over the frame's height, before it counts as a floor


def subject_point(image: Tensor, disparity: Tensor) -> tuple[int, int]:
    """Return a point (x, y) on something that is near the middle, sharp, upright, and before what lies beside it."""
    stride = max(1, max(disparity.shape) // _GRID)
    depth = disparity.cpu().numpy()[::stride, ::stride]
    if min(depth.shape) < 8:
        return disparity.shape[1] // 2, disparity.shape[0] // 2
    grey = functional.avg_pool2d(image.cpu().mean(0, keepdim=True), stride, ceil_mode=True)[0].numpy()
    weights = _centrality(depth.shape) * _sharpness(grey) * _uprightness(depth) * _prominence(depth)
    votes, edges = np.histogram(depth, _BINS, (0, 1), weights=weights)
    best = ndimage.gaussian_filter1d(votes, _DEPTH_OF_A_SUBJECT * _BINS, mode="constant").argmax()
    at_that_depth = np.abs(depth - edges[best : best + 2].mean()) < 1 / _BINS
    support = ndimage.gaussian_filter(weights * at_that_depth, 0.03 * max(depth.shape))
    inner = ndimage.binary_erosion(at_that_depth)
    y, x = np.unravel_index((support * (at_that_depth + 100 * inner)).argmax(), depth.shape)
    return int(x) * stride, int(y) * stride


def _centrality(shape: tuple[int, ...]) -> np.ndarray:
    y, x = (np.linspace(-0.5, 0.5, side) / _CENTRE for side in shape)
    return np.exp(-(y[:, None] ** 2 + x**2) / 2)


def _sharpness(grey: np.ndarray) -> np.ndarray:
    """Return how much a little blur flattens the steepest edge nearby, from 0 to 1.

    Unlike contrast, it favours no texture.
    """
    as_it_is, blurred = (
        ndimage.maximum_filter(np.hypot(*np.gradient(ndimage.gaussian_filter(grey, sigma))), 15) for sigma in (0, 2)
    )
    return (np.log((as_it_is + 0.003) / (blurred + 0.001)) / np.log(2.5)).clip(0, 1) ** 3


def _uprightness(depth: np.ndarray) -> np.ndarray:
    slope = ndimage.median_filter(np.gradient(depth, axis=0) * len(depth), (9, 1))
    return 1 / (1 + (slope / _UPRIGHT) ** 2)


def _prominence(depth: np.ndarray) -> np.ndarray:
    """A floor or a backdrop is as far as the rest of its row."""
    return (depth - np.quantile(depth, 0.1, axis=1, keepdims=True)).clip(min=0) ** 2 + 0.001
