"""Fitting a lens, a place and an exposure to real targets, with none of the ranked methods.

A small copy of the photo is blurred by each of a few radii. Each copy's error against a target is tabulated by
disparity, and `lenses.py` chooses the lens from those tables.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from bokehbench import images
from bokehbench.formats.fits import Window
from bokehbench.optics.band import boundary_band, soft_edges
from bokehbench.optics.blur import blur, power, smooth_disc
from bokehbench.optics.highlights import clipped_reach
from bokehbench.photos.pairs.lenses import BINS, RADII, Focuses, best_lenses
from bokehbench.photos.pairs.placing import Guide, Placement, refined
from bokehbench.protocol.lens import GAMMA, MAX_RADIUS_PX, Lens

CLIPPED = 249.5 / 255  # JPEG moves a clipped value a little
SMALL_PX = 384  # the long side at which the lens is fitted
_BLACK = 0.02  # of the mean brightness: added before the logarithm, so that noise in the shadows does not count
_HIGH_PASS = 1 / 6  # of the long side: the box whose mean is taken away, with exposure and vignetting
_LEAST_USABLE = 0.05  # of the frame
_NOISE = 0.08  # an error in the logarithm below this may be the sensor's noise, which any blur would lessen
_FINE_PX = 1280  # the long side at which the place is refined for the last time


class TargetFit(NamedTuple):
    lens: Lens
    placement: Placement
    gain: tuple[float, ...]  # for each channel, in linear light, that gives the target the photo's exposure
    misfit: float  # the share of the target's structure that the fitted blur does not explain


def small_shape(height: int, width: int) -> tuple[int, int]:
    return images.shape_at((height, width), min(SMALL_PX, max(height, width)))


def structure_of(picture: Tensor, shape: tuple[int, int]) -> np.ndarray:
    return _structure(_brightness(picture, shape)[None])[0]


class SmallPhoto:
    """A photo at the size of the fit, with its blurred copies."""

    def __init__(self, photo: Tensor, disparity: Tensor) -> None:
        self.photo = photo
        self.shape = small_shape(*disparity.shape)
        self.scale = max(disparity.shape) / max(self.shape)
        self.light, self.clipped = _small(photo, self.shape)
        self.depth = images.shrink(disparity[None], self.shape)[0].clamp(0, 1)
        self.copies = torch.stack([blur(self.light[None], [smooth_disc(radius)])[0] for radius in RADII]).clamp(min=0)

    @cached_property
    def fine(self) -> Tensor:
        """Return the photo's brightness, `[1, H, W]`, at the size at which a target is last placed."""
        _, height, width = self.photo.shape
        return _brightness(self.photo, images.shape_at((height, width), min(_FINE_PX, max(height, width))))

    def under(self, lens: Lens) -> Tensor:
        """Return the photo's light through a lens whose blur is in px of the whole photo."""
        return _blend(self.copies, lens.radius_px(self.depth) / self.scale)

    def at_its_size(self, lens: Lens) -> Lens:
        return replace(lens, blur=lens.blur / self.scale)


def fit_targets(
    small: SmallPhoto,
    targets: Sequence[Tensor],
    placements: Sequence[Placement],
    f_numbers: Sequence[float | None],
    focus: float | None,
) -> list[TargetFit]:
    """`placements` are rough. `focus` is given if a mask has set it."""
    structures = _structure(small.copies)
    bins = (small.depth.numpy() * (BINS - 1)).round().astype(int)
    focuses = Focuses.of(small.depth, focus)
    aims = [structure_of(target, small.shape) for target in targets]

    def lenses_at(places: Sequence[Placement]) -> list[Lens]:
        tables = [_table(structures, aim, place, bins) for aim, place in zip(aims, places)]
        found = best_lenses(tables, f_numbers, focuses, MAX_RADIUS_PX / small.scale)
        return [
            Lens(round(min(small_blur * small.scale, MAX_RADIUS_PX), 3), own_focus, GAMMA, f_number=f_number)
            for (small_blur, own_focus), f_number in zip(found, f_numbers)
        ]

    placements = [
        refined(place, _guide(small, lens, small.under(lens)), aim)
        for place, lens, aim in zip(placements, lenses_at(placements), aims)
    ]
    return [_finished(small, *parts) for parts in zip(targets, lenses_at(placements), placements)]


def _guide(small: SmallPhoto, lens: Lens, model: Tensor) -> Guide:
    """Return a blurred photo to place the target on, at the size of `model`.

    Plain disc blurs would look shifted at outlines.
    """
    own = small.at_its_size(lens)
    band = boundary_band(soft_edges(small.depth), small.depth, own)
    sharp = torch.from_numpy(ndimage.maximum_filter((own.radius_px(small.depth) < 1.5).numpy(), 5))
    band, sharp = images.resize(torch.stack([band, sharp]).float(), (model.shape[1], model.shape[2])).numpy() > 0.5
    trusted = ~band if band.mean() < 0.8 else np.ones_like(band)
    return Guide(_structure(model[None])[0], trusted, sharp)


def _finished(small: SmallPhoto, target: Tensor, lens: Lens, placement: Placement) -> TargetFit:
    model = small.under(lens)
    _, height, width = target.shape
    shape = small.fine.shape[1], small.fine.shape[2]
    radius_px = images.resize(lens.radius_px(small.depth)[None], shape) * max(shape) / max(height, width)
    fine = torch.lerp(small.fine, images.resize(model.mean(0, keepdim=True), shape), (radius_px / 2).clamp(0, 1))
    placement = refined(placement, _guide(small, lens, fine), structure_of(target, shape))

    light, clipped = _small(target, small.shape)
    light = torch.from_numpy(np.stack([placement.moved(channel) for channel in light.numpy()]))
    clipped = torch.from_numpy(placement.moved(clipped.float().numpy()) > 0)
    crop = Window(placement.frame(small.shape)).crop
    unclipped = ~clipped_reach(small.clipped, small.depth, small.at_its_size(lens)) & ~clipped
    ours, aim = _structure(crop(torch.stack([model, light])))
    misfit = float(np.abs(ours - aim).mean() / (np.abs(ours).mean() + np.abs(aim).mean() + 1e-9))
    gain = _gain(crop(model.clamp(max=1) ** (1 / GAMMA)), crop(light ** (1 / GAMMA)), crop(unclipped))
    return TargetFit(lens, placement.snapped((height, width)), gain, misfit)


def _small(picture: Tensor, shape: tuple[int, int]) -> tuple[Tensor, Tensor]:
    """Return a shrunk picture's light, and where some of it was clipped."""
    clipped = picture.amax(0, keepdim=True) > CLIPPED
    return images.shrink(power(picture, GAMMA), shape), images.shrink(clipped.float(), shape)[0] > 0.02


def _brightness(picture: Tensor, shape: tuple[int, int]) -> Tensor:
    """Return the mean of its channels' light, `[1, H, W]`."""
    return images.shrink(power(picture, GAMMA).mean(0, keepdim=True), shape)


def _structure(light: Tensor) -> np.ndarray:
    """Return the high-passed logarithm of the brightness, [N, H, W], of light [N, C, H, W]."""
    values = (light.mean(1) + _BLACK * light.mean((1, 2, 3))[:, None, None] + 1e-6).log().numpy()
    side = round(_HIGH_PASS * max(values.shape[1:])) | 1
    return values - ndimage.uniform_filter(values, (1, side, side))


def _table(structures: np.ndarray, target: np.ndarray, placement: Placement, bins: np.ndarray) -> np.ndarray:
    """Return errors [disparity, radius]. A large one counts by its square root, since no radius fits an outline."""
    crop = Window(placement.frame(target.shape)).crop
    errors = np.sqrt(np.sqrt(np.square(crop(structures - placement.moved(target, cubic=True))) + _NOISE**2))
    return np.stack([np.bincount(crop(bins).ravel(), error.ravel(), BINS) for error in errors], 1)


def _blend(copies: Tensor, radius_px: Tensor) -> Tensor:
    """Blend each pixel from the two blurred copies whose radii are on either side of its own."""
    place = torch.from_numpy(np.interp(radius_px.numpy(), RADII, np.arange(len(RADII)))).float()
    first = place.long().clamp(max=len(RADII) - 2)
    lower, upper = (copies.gather(0, index.expand(1, 3, -1, -1))[0] for index in (first, first + 1))
    return torch.lerp(lower, upper, place - first)


def _gain(blurred: Tensor, target: Tensor, usable: Tensor) -> tuple[float, ...]:
    """Return the median ratio of the two pictures, which errors at outlines do not move. Bright pixels count more."""
    if usable.float().mean() < _LEAST_USABLE:
        usable = torch.ones_like(usable)
    weights = target[:, usable] + 1e-3
    ratios, order = ((blurred[:, usable] + 1e-3) / weights).sort(1)
    below = weights.gather(1, order).cumsum(1)
    medians = ratios.gather(1, torch.searchsorted(below, below[:, -1:] / 2))[:, 0]
    return tuple(round(value, 4) for value in (medians**GAMMA).tolist())
