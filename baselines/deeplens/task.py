"""How DeepLens learns."""

from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from bokehbench.baselines.deeplens import network
from bokehbench.networks.layers import halve, pad_to_multiple
from bokehbench.networks.task import (
    Draw,
    Schedule,
    Symmetry,
    Task,
    at_least,
    crop,
    inner,
    random_corner,
    random_example,
)


class DeepLensTask(Task):
    """All modules learn at once: a crop is blurred at its low resolution, a part of it is doubled, and so on."""

    schedules: ClassVar = {
        "paper": Schedule("train-compact", steps=300_000, batch=16, rate=1e-4, muon=False, weight_decay=5e-4),
        "compact": Schedule("train-compact", steps=15_600, batch=6, rate=2e-3, muon=True, weight_decay=0.02),
    }
    differences = (
        "The kernel network is a quarter as wide, the upsampler half, and the feature networks give 15 and 16 "
        "triplets instead of 31 and 32. All modules learn together from our ray-traced scenes, with L1 loss and Muon."
    )
    _SIDE = 32  # of a crop that goes into the upsampler; the blur network sees 8 px more all round
    _STAGES = 3

    def build(self) -> nn.Module:
        return network.build(self.preset)

    def batch(self, draw: Draw, size: int, rng: np.random.Generator) -> tuple[list[Tensor], list[Tensor]]:
        """Return each stage's crops, and where they lie in the last.

        They are [B, 7, H, W]: image, signed blur and truth.
        """
        chains = sorted((self._chain(draw, rng) for _ in range(size)), key=len, reverse=True)
        if len(chains[min(1, size - 1)]) < 2:  # BatchNorm needs the upsampler's batch too
            chains[:2] = sorted((self._chain(draw, rng, 1) for _ in chains[:2]), key=len, reverse=True)
        stages = [[chain[n] for chain in chains if n < len(chain)] for n in range(len(chains[0]))]
        stages = [stage for stage in stages if len(stage) >= min(2, size)]
        crops = [torch.stack([picture for picture, _ in stage]) for stage in stages]
        return crops, [torch.tensor([corner for _, corner in stage]) for stage in stages]

    def _chain(self, draw: Draw, rng: np.random.Generator, fewest: int = 0) -> list[tuple[Tensor, tuple[int, int]]]:
        image, disparity, lens, truth = random_example(draw, rng)
        count, side = max(fewest, network.halvings(disparity, lens)), self._SIDE
        stack = torch.cat([image, network.signed_blur(disparity, lens, count)[None], truth])
        levels = [pad_to_multiple(at_least(stack, side << count), 2**count)]
        for _ in range(count):
            levels.append(halve(levels[-1]))
        symmetry = Symmetry.random(rng)
        levels = [symmetry(level, (0, 4)) for level in levels[-self._STAGES - 1 :]]
        top, left = random_corner(levels[-1], side, rng)
        chain = [(crop(pad_to_multiple(levels.pop(), 1, 8), top, left, side + 16), (0, 0))]
        corner = (8, 8)
        # Large pictures need more stages than these scenes have. Their last stages see smaller values of S.
        fainter = torch.tensor([1, 1, 1, rng.choice([1, 1, 0.5, 0.25]), 1, 1, 1], dtype=torch.float32)[:, None, None]
        for level in levels[::-1]:
            chain.append((crop(level, 2 * top, 2 * left, 2 * side) * fainter, corner))
            corner = random_corner(chain[-1][0], side, rng)
            top, left = 2 * top + corner[0], 2 * left + corner[1]
        return chain

    def loss(self, model: Any, batch: tuple[list[Tensor], list[Tensor]]) -> tuple[Tensor, Tensor]:
        crops, corners = batch
        bokeh = model(crops[0][:, :3], crops[0][:, 3:4])
        errors = [inner(bokeh - crops[0][:, 4:], 7)]
        for high, places in zip(crops[1:], corners[1:]):
            low = halve(high)
            bokeh = torch.stack([crop(picture, y, x, self._SIDE) for picture, (y, x) in zip(bokeh, places.tolist())])
            bokeh = model.upsampler(low[:, :3], bokeh, low[:, 3:4], high[:, :3])
            errors.append(bokeh - high[:, 4:])
        return torch.stack([error.abs().mean() for error in errors]).mean(), errors[-1].square().mean()
