"""Fitting a lens, a shift and an exposure to real targets, with none of the ranked methods.

A small copy of the photo is blurred by each of a few radii. Each copy's error against a target is tabulated by
disparity, so that any blur and focus can be judged by looking the table up, without a render.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from bokehbench import images
from bokehbench.lens import MAX_RADIUS_PX, Lens
from bokehbench.optics.band import soft_edges
from bokehbench.optics.blur import blur, smooth_disc
from bokehbench.optics.highlights import clipped_reach

GAMMA = 2.2
CLIPPED_LEVEL = 250  # of 255: JPEG moves a clipped value a little
_LIGHT = (np.arange(256, dtype=np.float32) / 255) ** GAMMA
SMALL_PX = 384  # the long side at which the lens is fitted
_RADII = np.array([0, 0.75, 1.1, 1.6, 2.2, 3, 4, 5.3, 7, 9, 11.5, 14.5, 18, 23, 29, 36])  # px at that size
_BINS, _BLURS, _FOCUSES = 64, 160, 129
_BLACK = 0.02  # of the mean brightness: added before the logarithm, so that noise in the shadows does not count
_HIGH_PASS = 1 / 6  # of the long side: the box whose mean is taken away, with exposure and vignetting
_LEAST_USABLE = 0.05  # of the frame
_NOISE = 0.08  # an error in the logarithm below this may be the sensor's noise, which any blur would lessen
_LEAST_SUBJECT = 0.005  # of the frame
_MOST_SHIFT = 2.0  # px at the small size
_SHIFT_STEPS, _SHIFT_DAMPING = 4, 0.03


class Shift(NamedTuple):
    """By which the target must move to lie on the photo, in whole pixels."""

    x: int = 0
    y: int = 0
    at_limit: bool = False  # the true one may be larger

    def __call__(self, target: Tensor) -> Tensor:
        """Its edge is repeated."""
        (_, height, width), x, y = target.shape, self.x, self.y
        padded = torch.nn.functional.pad(target, (max(x, 0), max(-x, 0), max(y, 0), max(-y, 0)), "replicate")
        return padded[:, max(-y, 0) :, max(-x, 0) :][:, :height, :width].contiguous()


class TargetFit(NamedTuple):
    lens: Lens
    shift: Shift
    gain: tuple[float, ...]  # for each channel, in linear light, that gives the target the photo's exposure
    misfit: float  # the share of the target's structure that the fitted blur does not explain
    picture: Tensor  # the small photo under the fitted blur
    target: Tensor  # at that size


def fit_targets(
    photo: Tensor, disparity: Tensor, targets: Sequence[Tensor], f_numbers: Sequence[float | None], focus: float | None
) -> list[TargetFit]:
    """One focus serves all the targets, and blur goes as 1 / f-number. `focus` is given if a mask has set it."""
    height, width = disparity.shape
    shape = images.shape_at((height, width), min(SMALL_PX, max(height, width)))
    scale = max(height, width) / max(shape)
    (light, clipped), *seen = (_small(picture, shape) for picture in (photo, *targets))
    depth = images.shrink(disparity[None], shape)[0].clamp(0, 1)
    copies = torch.stack([blur(light[None], [smooth_disc(radius)])[0] for radius in _RADII]).clamp(min=0)
    structures, bins = _structure(copies), (depth.numpy() * (_BINS - 1)).round().astype(int).ravel()
    focuses = _possible_focuses(depth) if focus is None else np.array([focus])
    openings = [min(filter(None, f_numbers)) / number if number else 1.0 for number in f_numbers]

    def lenses_for(aims: Sequence[np.ndarray]) -> list[Lens]:
        widest, found = _search(
            [_table(structures, aim, bins) for aim in aims], openings, focuses, MAX_RADIUS_PX / scale
        )
        return [Lens(widest * opening, found, GAMMA) for opening in openings]

    aims = list(_structure(torch.stack([target for target, _ in seen])))
    lenses = lenses_for(aims)
    models = [_blend(copies, lens.radius_px(depth)) for lens in lenses]
    moves = [_move(_structure(model[None])[0], aim) for model, aim in zip(models, aims)]
    aims = [ndimage.shift(aim, move, order=1, mode="nearest") for aim, move in zip(aims, moves)]
    if np.abs(moves).max() > 0.5:  # so large a shift has looked like blur
        lenses = lenses_for(aims)
        models = [_blend(copies, lens.radius_px(depth)) for lens in lenses]

    fits = []
    for (target, own_clipped), aim, small, model, move, f_number in zip(seen, aims, lenses, models, moves, f_numbers):
        usable = ~clipped_reach(clipped, depth, small) & ~own_clipped
        ours = _structure(model[None])[0]
        misfit = float(np.abs(ours - aim).mean() / (np.abs(ours).mean() + np.abs(aim).mean() + 1e-9))
        lens = Lens(round(min(small.blur * scale, MAX_RADIUS_PX), 3), small.focus, GAMMA, f_number=f_number)
        shift = Shift(round(move[1] * scale), round(move[0] * scale), bool(np.abs(move).max() >= _MOST_SHIFT))
        pictures = model.clamp(max=1) ** (1 / GAMMA), target ** (1 / GAMMA)
        fits.append(TargetFit(lens, shift, _gain(*pictures, usable), misfit, *pictures))
    return fits


def _small(picture: Tensor, shape: tuple[int, int]) -> tuple[Tensor, Tensor]:
    """Its light, and where some of it was clipped."""
    levels = picture.mul(255).round_().byte().numpy()
    light = torch.from_numpy(_LIGHT[levels])
    clipped = torch.from_numpy(np.maximum(np.maximum(levels[0], levels[1]), levels[2]) >= CLIPPED_LEVEL)
    return images.shrink(light, shape), images.shrink(clipped.float()[None], shape)[0] > 0.02


def _structure(light: Tensor) -> np.ndarray:
    """[N, 3, H, W] to the high-passed logarithm of brightness, [N, H, W]."""
    values = (light.mean(1) + _BLACK * light.mean((1, 2, 3))[:, None, None] + 1e-6).log().numpy()
    side = round(_HIGH_PASS * max(values.shape[1:])) | 1
    return values - ndimage.uniform_filter(values, (1, side, side))


def _table(structures: np.ndarray, target: np.ndarray, bins: np.ndarray) -> np.ndarray:
    """[disparity, radius]. A large error counts by its square root: no one radius fits an outline or a highlight."""
    errors = np.sqrt(np.sqrt(np.square(structures - target) + _NOISE**2)).reshape(len(structures), -1)
    return np.stack([np.bincount(bins, error, _BINS) for error in errors], 1)


def _possible_focuses(disparity: Tensor) -> np.ndarray:
    """A photographer focuses on something, and never on the slope that a depth model draws between two things."""
    values, focuses = np.sort(disparity[~soft_edges(disparity)].numpy()), np.linspace(0, 1, _FOCUSES)
    near = np.searchsorted(values, focuses + 1 / _BINS) - np.searchsorted(values, focuses - 1 / _BINS)
    return focuses[near >= min(_LEAST_SUBJECT * disparity.numel(), near.max())]


def _search(
    tables: Sequence[np.ndarray], openings: Sequence[float], focuses: np.ndarray, most: float
) -> tuple[float, float]:
    """The blur of the widest aperture, and the focus."""
    blurs = np.geomspace(0.5, min(4 * _RADII[-1], most), _BLURS)
    # All the targets' errors as one table, by the radius that the widest aperture would have.
    knots = np.unique(np.divide.outer(_RADII, openings))
    errors = np.zeros((len(blurs), len(focuses)))
    for number, disparity in enumerate(np.linspace(0, 1, _BINS)):
        total = sum(np.interp(knots * opening, _RADII, table[number]) for table, opening in zip(tables, openings))
        errors += np.interp(np.outer(blurs, np.abs(disparity - focuses)), knots, total)
    best_blur, best_focus = np.unravel_index(errors.argmin(), errors.shape)
    return float(blurs[best_blur]), round(float(focuses[best_focus]), 6)


def _blend(copies: Tensor, radius_px: Tensor) -> Tensor:
    """Each pixel from the two copies whose radii are on either side of its own."""
    place = torch.from_numpy(np.interp(radius_px.numpy(), _RADII, np.arange(len(_RADII)))).float()
    first = place.long().clamp(max=len(_RADII) - 2)
    lower, upper = (copies.gather(0, index.expand(1, 3, -1, -1))[0] for index in (first, first + 1))
    return torch.lerp(lower, upper, place - first)


def _move(model: np.ndarray, target: np.ndarray) -> np.ndarray:
    """(y, x) by which the target must move to lie on the model, by Gauss-Newton steps (Lucas and Kanade 1981).

    Only fine detail is compared. A direction in which the picture has none, as along a pole, is held near zero.
    """
    model, target = (ndimage.gaussian_filter(one, 0.7) - ndimage.uniform_filter(one, 7) for one in (model, target))
    move = np.zeros(2)
    for _ in range(_SHIFT_STEPS):
        moved = ndimage.shift(target, move, order=1, mode="nearest")
        slopes, error = np.reshape(np.gradient((model + moved) / 2), (2, -1)), (moved - model).ravel()
        weighted = slopes / (1 + np.square(error / _NOISE))
        normal = (weighted @ slopes.T).astype(float)
        damping = _SHIFT_DAMPING * np.trace(normal) + 1e-9
        move += np.linalg.solve(normal + damping * np.eye(2), weighted @ error - damping * move)
        move = move.clip(-_MOST_SHIFT, _MOST_SHIFT)
    return move


def _gain(blurred: Tensor, target: Tensor, usable: Tensor) -> tuple[float, ...]:
    """The median ratio of the two pictures, which errors at outlines do not move. Bright pixels count more."""
    if usable.float().mean() < _LEAST_USABLE:
        usable = torch.ones_like(usable)
    weights = target[:, usable] + 1e-3
    ratios, order = ((blurred[:, usable] + 1e-3) / weights).sort(1)
    below = weights.gather(1, order).cumsum(1)
    medians = ratios.gather(1, torch.searchsorted(below, below[:, -1:] / 2))[:, 0]
    return tuple(round(value, 4) for value in (medians**GAMMA).tolist())
