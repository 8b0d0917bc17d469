"""How highlight recovery learns: by what its light looks like once a lens has blurred it."""

from functools import cache
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from bokehbench.baselines.highlights import network
from bokehbench.baselines.highlights.examples import crops_of
from bokehbench.networks.layers import halve
from bokehbench.networks.task import Draw, Schedule, Task
from bokehbench.optics.blur import blur, smooth_disc

_RECIPES = ("train-highlights", "train-compact")
_LEAST_PX, _MOST_PX = 2, 24  # of a disc's radius, at half size
_PIXEL_WEIGHT = 0.03


class HighlightsTask(Task):
    schedules: ClassVar = {
        "paper": Schedule(_RECIPES, steps=300_000, batch=64, rate=1e-3, muon=True, weight_decay=0.02),
        "compact": Schedule(
            _RECIPES, steps=30_000, batch=16, rate=1e-3, muon=True, weight_decay=0.02, steps_per_draw=25
        ),
    }
    differences = "Highlight recovery is our own, and has no paper."

    def build(self) -> nn.Module:
        return network.build(self.preset)

    def batch(self, draw: Draw, size: int, rng: np.random.Generator) -> Tensor:
        crops = list[Tensor]()
        while len(crops) < size:
            crops += crops_of(draw(), rng)
        return torch.stack([crops[n] for n in rng.permutation(len(crops))[:size]])

    def loss(self, model: Any, batch: Tensor) -> tuple[Tensor, Tensor]:
        """Return the error after a disc blur and clipping.

        A small error for each pixel keeps the light in a lamp's core.
        """
        photo, true = batch.split(3, 1)
        found, light = model(photo), halve(photo**network.GAMMA)
        error = (_bokeh(light + halve(found)) - _bokeh(light + halve(true))).square().mean((1, 2, 3))
        clipped = network.clipping(photo).sum((1, 2, 3))
        in_pixels = (found.log1p() - true.log1p()).abs().sum((1, 2, 3)) / (clipped + 100)
        return ((error + 1e-5).sqrt() + _PIXEL_WEIGHT * in_pixels).mean(), error.mean()


def _bokeh(light: Tensor) -> Tensor:
    """Each crop of the batch has a radius of its own."""
    return blur(light, _discs(len(light))).clamp(1e-3, 1) ** (1 / network.GAMMA)


@cache
def _discs(count: int) -> list[np.ndarray]:
    return [smooth_disc(radius) for radius in np.linspace(_LEAST_PX**0.5, _MOST_PX**0.5, count) ** 2]
