"""Crops to learn from: a clipped photo, and the light that it lost."""

from collections.abc import Iterator
from itertools import chain

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from bokehbench.baselines.highlights import camera
from bokehbench.baselines.highlights.camera import log_uniform
from bokehbench.baselines.highlights.network import GAMMA, NEAR_CLIPPING
from bokehbench.baselines.highlights.whites import white_thing
from bokehbench.formats.samples import Sample
from bokehbench.networks.task import Symmetry, at_least, corners_near, crop, random_corner

SIDE = 128
_CELL_PX = 8  # of the map by which crops are placed
_CROPS_OF_LIGHTS, _CROPS_OF_PHOTO, _CROPS_OF_WHITE = 12, 6, 3
_SHARE_OF_GREY = 0.06


def crops_of(sample: Sample, rng: np.random.Generator) -> Iterator[Tensor]:
    """Yield crops of [6, SIDE, SIDE]: the encoded photo, then the linear light that it lacks."""
    if sample.has_light:
        made = _from_lights(sample.light, rng)
    else:
        made = chain(_from_photo(sample.image**GAMMA, rng), _on_white(sample, rng))
    for pair in made:
        is_grey = rng.random() < _SHARE_OF_GREY
        photo, light = (part.mean(2, keepdims=True).repeat(3, 2) if is_grey else part for part in pair)
        excess = np.where(photo > NEAR_CLIPPING, light - photo**GAMMA, 0).clip(min=0)
        yield Symmetry.random(rng)(torch.from_numpy(np.dstack([photo, excess])).permute(2, 0, 1), ())


def _from_lights(light: Tensor, rng: np.random.Generator) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield crops of a scene with lights.

    Half are as the benchmark's camera gives them, and half as a real one would.
    """
    light = at_least(light, 2 * SIDE)
    places = _where_it_clips(light)
    for _ in range(_CROPS_OF_LIGHTS):
        is_real, shrink = rng.random() < 0.5, 2 if rng.random() < 0.2 else 1
        side = SIDE * shrink // (2 if is_real and rng.random() < 0.25 else 1)
        part = _crop_near(light, places, side, rng)
        part = functional.interpolate(part[None], SIDE * shrink, mode="bilinear")[0] if side < SIDE * shrink else part
        own = part.permute(1, 2, 0).numpy()
        if is_real:
            own = own * (log_uniform(0.5, 2, rng) * rng.uniform(0.85, 1.15, 3)).astype(np.float32)
            own = camera.with_glare(own, rng.uniform(0, 0.08), rng)
        photo = camera.real_photo(own, rng) if is_real else camera.ideal_photo(own)
        if shrink > 1:  # people shrink a photo after it has clipped
            photo, own = _halved(photo), _halved(own)
        yield camera.stored(photo, _quality(rng) if is_real else None), own


def _from_photo(light: Tensor, rng: np.random.Generator) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield crops of real clouds, paint and fur. They are just at white, overexposed, or dimmed and hung with lamps."""
    light = at_least(light, SIDE)
    places = _where_it_clips(light / light.max().clamp(min=1e-3))
    for _ in range(_CROPS_OF_PHOTO):
        own = _crop_near(light, places, SIDE, rng).permute(1, 2, 0).numpy()
        to_white, kind = 1 / max(float(np.quantile(own[::4, ::4].max(2), 0.98)), 0.15), rng.random()
        if kind < 0.25:
            yield camera.stored(camera.ideal_photo(own), _quality(rng)), own
            continue
        if kind < 0.65:
            own = own * to_white * log_uniform(0.9, 3.5, rng)
        else:
            own = own * log_uniform(0.05, 1, rng) + camera.lamps(SIDE, rng)
        photo = camera.real_photo(own, rng) if rng.random() < 0.8 else camera.ideal_photo(own)
        yield camera.stored(photo, _quality(rng)), own


def _on_white(sample: Sample, rng: np.random.Generator) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the scene's nearer layers in front of paper or a white backdrop."""
    scene = at_least(torch.cat([sample.image, sample.disparity[None]]), SIDE)
    for _ in range(_CROPS_OF_WHITE):
        part = crop(scene, *random_corner(scene, SIDE, rng), SIDE).permute(1, 2, 0).numpy()
        photo, light = white_thing(part[..., :3], part[..., 3] > part[..., 3].mean() + 0.01, rng)
        yield camera.stored(photo, _quality(rng) if rng.random() < 0.7 else None), light


def _where_it_clips(light: Tensor) -> Tensor:
    """Return a coarse map of the outlines of what is near white. Inside a wide sky there is nothing to learn."""
    bright = functional.avg_pool2d((light.amax(0, keepdim=True) > NEAR_CLIPPING**GAMMA).float(), _CELL_PX)[0]
    return ((bright > 0) & (bright < 1)) + 1e-3


def _crop_near(light: Tensor, places: Tensor, side: int, rng: np.random.Generator) -> Tensor:
    corner = _CELL_PX * np.array(corners_near(places, side // _CELL_PX, 1, rng)[0])
    corner += rng.integers(-side // 4, side // 4, 2)
    top, left = corner.clip(0, np.subtract(light.shape[1:], side))
    return crop(light, top, left, side)


def _halved(picture: np.ndarray) -> np.ndarray:
    return (picture[::2, ::2] + picture[1::2, ::2] + picture[::2, 1::2] + picture[1::2, 1::2]) / 4


def _quality(rng: np.random.Generator) -> int | None:
    return int(rng.integers(75, 99)) if rng.random() < 0.7 else None
