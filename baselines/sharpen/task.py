"""How the sharpening network learns: by the sharp picture, and by what its light looks like through another lens."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from bokehbench.baselines.highlights import camera
from bokehbench.baselines.sharpen import network
from bokehbench.baselines.sharpen.deconvolution import deconvolve
from bokehbench.formats.samples import Sample
from bokehbench.networks.layers import halve
from bokehbench.networks.task import Draw, Schedule, Symmetry, Task, at_least, crop, random_corner
from bokehbench.optics.blur import blur, smooth_disc
from bokehbench.optics.corruption import Corruption
from bokehbench.protocol.lens import GAMMA

_RECIPES = ("train-sharpen", "train-sharpen-lights")
_SIDE, _BORDER = 96, 8
_CROPS = 300  # of each picture, since deconvolving it takes as long as learning from that many
_WRONG_MAPS, _REAL_CAMERAS = 0.35, 0.2  # shares of the pictures


class SharpenTask(Task):
    schedules: ClassVar = {
        "paper": Schedule(
            _RECIPES, steps=200_000, batch=64, rate=1e-3, muon=True, weight_decay=0.02, steps_per_draw=50
        ),
        "compact": Schedule(
            _RECIPES, steps=21_000, batch=12, rate=1e-3, muon=True, weight_decay=0.02, steps_per_draw=300
        ),
    }
    differences = "Sharpening is our own, and has no paper."

    def build(self) -> nn.Module:
        return network.build(self.preset)

    def batch(self, draw: Draw, size: int, rng: np.random.Generator) -> Tensor:
        crops = torch.empty(size, network.CHANNELS + 3, _SIDE, _SIDE, dtype=torch.float16)
        places = iter(rng.permutation(size).tolist())
        for _ in range(0, size, _CROPS):
            for part, place in zip(_crops_of(draw(), rng), places):
                crops[place] = part
        return crops

    def loss(self, model: Any, batch: Tensor) -> tuple[Tensor, Tensor]:
        """A lamp's power shows only once it is blurred. The roots weigh each crop as a mean of decibels does."""
        inputs, truth = batch.float().split([network.CHANNELS, 3], 1)
        found = model(inputs)
        sharp = _clipped_error(found, truth)[..., _BORDER:-_BORDER, _BORDER:-_BORDER].mean((1, 2, 3))
        blurred = _clipped_error(_bokeh(found), _bokeh(truth)).mean((1, 2, 3))
        return ((sharp + 1e-5).sqrt() + (blurred + 1e-5).sqrt()).mean(), sharp.mean()


def _clipped_error(found: Tensor, truth: Tensor) -> Tensor:
    """Return the squared error. Where the truth is over white, anything over white is right."""
    error = found - truth.clamp(max=1)
    return torch.where(truth < 1, error, error.clamp(max=0)).square()


def _bokeh(picture: Tensor) -> Tensor:
    """Blur the crops at half size, each with a radius of its own."""
    light = halve(picture.clamp(min=1e-3) ** GAMMA)
    return blur(light, _discs(len(light))).clamp(min=1e-4) ** (1 / GAMMA)


@cache
def _discs(count: int) -> list[np.ndarray]:
    return [smooth_disc(radius) for radius in np.geomspace(0.7, 7, count)]


def _crops_of(sample: Sample, rng: np.random.Generator) -> Iterator[Tensor]:
    number = int(rng.integers(len(sample.meta.lenses)))
    lens = sample.meta.lenses[number]
    image = sample.bokeh(number)
    disparity = sample.disparity
    if rng.random() < _WRONG_MAPS:
        disparity = _as_estimated(disparity, rng)
        lens = replace(lens, blur=lens.blur * rng.uniform(0.85, 1.15))
    if rng.random() < _REAL_CAMERAS:
        image = _as_stored(image, rng)
    inputs = network.network_input(image, deconvolve(image, disparity, lens), lens.blur * (lens.focus - disparity))
    truth = sample.light ** (1 / lens.gamma) if sample.has_light else sample.image
    stack = at_least(torch.cat([inputs, truth]), _SIDE).half()
    for _ in range(_CROPS):
        part = crop(stack, *random_corner(stack, _SIDE, rng), _SIDE)
        yield Symmetry.random(rng)(part, (*network.PICTURES, network.CHANNELS))


def _as_estimated(disparity: Tensor, rng: np.random.Generator) -> Tensor:
    """Give a map a depth model's faults: near things grow, edges are soft, and whole areas are too near or too far."""
    for corruption in (Corruption("dilate", int(rng.integers(0, 3))), Corruption("blur", rng.uniform(0.5, 3))):
        disparity = corruption.apply(disparity, rng)
    coarse = torch.from_numpy(rng.normal(0, rng.uniform(0, 0.12), (1, 1, 5, 5))).float()
    return (disparity + functional.interpolate(coarse, disparity.shape, mode="bicubic")[0, 0]).clamp(0, 1)


def _as_stored(image: Tensor, rng: np.random.Generator) -> Tensor:
    """Return the picture with a sensor's noise, and compressed as a JPEG."""
    noisy = image.permute(1, 2, 0).numpy() + rng.normal(0, rng.uniform(0, 0.008), (*image.shape[1:], 3))
    return torch.from_numpy(camera.stored(noisy.clip(0, 1), int(rng.integers(85, 99)))).float().permute(2, 0, 1)
