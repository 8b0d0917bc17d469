"""How parallax's corrector learns: from warps by true maps, by spoiled ones and by a depth model's."""

from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from bokehbench.base.devices import CPU
from bokehbench.baselines.outlines.faults import spoiled
from bokehbench.baselines.outlines.snapping import Snapping
from bokehbench.baselines.parallax import network
from bokehbench.baselines.parallax.maps import read_map
from bokehbench.baselines.parallax.picture import Warper
from bokehbench.formats.samples import Sample
from bokehbench.methods.catalogue import shipped_weights
from bokehbench.networks.layers import halve
from bokehbench.networks.task import (
    MIXED,
    Draw,
    Estimated,
    Schedule,
    Symmetry,
    Task,
    at_least,
    corner_near,
    corners_near,
    crop,
    inner,
)

_SIDE, _BORDER_PX = 64, 4
_WINDOW, _MARGIN_PX = 512, 32  # of a large scene; the truth at its rim depends on what the window leaves out
# On a CPU a warp costs more than learning from its crops. They are shuffled among a hundred other warps' crops:
# a network that meets only a few warps for many steps learns those alone.
_PX_A_CROP = {"paper": 8000, "compact": 1800}
_EDGE = 0.04  # a step of disparity
_BLOCK_PX, _FLAT = 4, 0.03**2  # of the structure loss; the second is SSIM's constant
_STRUCTURE_WEIGHT = 0.5


class ParallaxTask(Task):
    schedules: ClassVar = {
        "paper": Schedule(MIXED, steps=200_000, batch=64, rate=1e-3, muon=True, weight_decay=0.02),
        "compact": Schedule(MIXED, steps=9000, batch=32, rate=1e-3, muon=True, weight_decay=0.02, steps_per_draw=300),
    }
    differences = "Parallax is our own method, and has no paper."

    @cached_property
    def snap(self) -> Snapping:
        return Snapping(self.weights.get("outlines") or shipped_weights("outlines"))

    def build(self) -> nn.Module:
        return network.build(self.preset)

    def batch(self, draw: Draw, size: int, rng: np.random.Generator) -> Tensor:
        crops = list[Tensor]()
        while len(crops) < size:
            stack = at_least(self._example(draw(), rng), _SIDE).half()
            for top, left in corners_near(stack[6], _SIDE, stack[0].numel() // _PX_A_CROP[self.preset] + 1, rng):
                crops.append(Symmetry.random(rng)(crop(stack, top, left, _SIDE), (0, 3, network.INPUTS)))
        return torch.stack([crops[n] for n in rng.permutation(len(crops))[:size]])

    def _example(self, sample: Sample, rng: np.random.Generator) -> Tensor:
        """Return the network's input for one lens, and the true picture."""
        number = int(rng.integers(len(sample.lenses)))
        lens, is_estimate = sample.lenses[number], isinstance(sample, Estimated) and rng.random() < 0.65
        given = sample.estimate if isinstance(sample, Estimated) and is_estimate else sample.disparity
        stack = torch.cat([sample.image, sample.bokeh(number), given[None], sample.disparity[None]])
        if is_estimate and rng.random() < 0.25:
            stack, lens = halve(stack), replace(lens, blur=lens.blur / 2)
        is_large = min(stack.shape[1:]) > _WINDOW
        if is_large:
            on_edge = stack[-1].diff(append=stack[-1, :, -1:]).abs() > _EDGE
            stack = crop(stack, *corner_near(on_edge, _WINDOW, rng), _WINDOW)
        image, truth, (given, _) = stack.contiguous().split([3, 3, 2])
        if not is_estimate and rng.random() < 0.3:
            given = spoiled(given, rng)
        maps = read_map(image, given, self.snap, CPU)
        example = torch.cat([network.network_input(Warper(image, maps.snapped)(lens), image, maps, lens), truth])
        return inner(example, _MARGIN_PX) if is_large else example

    def loss(self, model: Any, batch: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean of each crop's log error, as PSNR is taken.

        By that alone, blur is the safest answer to any doubt.
        """
        inputs, truth = batch.float().split([network.INPUTS, 3], 1)
        picture, truth = inner(model(inputs), _BORDER_PX), inner(truth, _BORDER_PX)
        error = (picture - truth).square().mean((1, 2, 3))
        structure = (_unlikeness(picture, truth) + 1e-3).log10()
        return ((error + 4e-6).log10() + _STRUCTURE_WEIGHT * structure).mean(), error.mean()


def _unlikeness(picture: Tensor, truth: Tensor) -> Tensor:
    """Return for each crop 1 less SSIM's term for contrast and structure, taken over small blocks."""

    def variance(values: Tensor) -> Tensor:
        return functional.avg_pool2d(values.square(), _BLOCK_PX) - functional.avg_pool2d(values, _BLOCK_PX).square()

    return (variance(picture - truth) / (variance(picture) + variance(truth) + _FLAT)).mean((1, 2, 3))
