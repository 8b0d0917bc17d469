"""How snapping learns: from imperfect maps, and the true ones."""

from typing import Any, ClassVar

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor, nn

from bokehbench.baselines.outlines import network
from bokehbench.baselines.outlines.faults import spoiled
from bokehbench.formats.samples import Sample
from bokehbench.networks.layers import halve
from bokehbench.networks.task import (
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
from bokehbench.optics.surfaces import denoise

_RECIPES = ("train-edges", "train-mattes", "train-compact", "train-highlights")
_WINDOW, _SIDE, _BORDER_PX = 384, 64, 2
_PX_A_CROP = 2800  # of the window
_STEP, _FIT_PX = 0.04, 25


class OutlinesTask(Task):
    schedules: ClassVar = {
        "paper": Schedule(_RECIPES, steps=200_000, batch=64, rate=1e-3, muon=True, weight_decay=0.02),
        "compact": Schedule(
            _RECIPES, steps=12_000, batch=32, rate=1.5e-3, muon=True, weight_decay=0.02, steps_per_draw=100
        ),
    }
    differences = "Snapping is our own, and has no paper."

    def build(self) -> nn.Module:
        return network.build(self.preset)

    def batch(self, draw: Draw, size: int, rng: np.random.Generator) -> Tensor:
        crops = list[Tensor]()
        while len(crops) < size:
            stack = _example(draw(), rng)
            interest = stack[-1] * (stack[6] - stack[5])  # the map's range within 2 px
            for top, left in corners_near(interest.sqrt(), _SIDE, stack[0].numel() // _PX_A_CROP, rng):
                crops.append(Symmetry.random(rng)(crop(stack, top, left, _SIDE)))
        return torch.stack([crops[n] for n in rng.permutation(len(crops))[:size]])

    def loss(self, model: Any, batch: Tensor) -> tuple[Tensor, Tensor]:
        """Return the absolute error, and the disparity's squared error.

        The first favours one side of an edge over a ramp.
        """
        inputs, wanted, known = batch.float().split([network.INPUTS, 1, 1], 1)
        error = known * (model(inputs) - wanted)
        relative = inner(error.abs() / network.local_range(inputs).sqrt(), _BORDER_PX).mean((1, 2, 3))
        return (relative + 1e-3).sqrt().mean(), error.square().mean()


def _example(sample: Sample, rng: np.random.Generator) -> Tensor:
    """Return a window of the network's input, the change that it should make, and where that is known."""
    is_estimate = isinstance(sample, Estimated) and rng.random() < 0.7
    maps = [sample.disparity, sample.estimate if isinstance(sample, Estimated) else sample.disparity]
    stack = at_least(torch.cat([sample.image, torch.stack(maps)]), 2 * _SIDE)
    stack = halve(stack) if is_estimate and rng.random() < 0.3 else stack
    side, on_edge = min(_WINDOW, *stack.shape[1:]), stack[3].diff(append=stack[3, :, -1:]).abs() > _STEP
    image, (truth, estimate) = crop(stack, *corner_near(on_edge, side, rng), side).split([3, 2])
    given = estimate if is_estimate else truth if rng.random() < 0.25 else spoiled(truth, rng)
    photo, values = image.numpy(), denoise(given.contiguous().numpy())
    if rng.random() < 0.2:  # a real lens is softer than our renderer
        photo = ndimage.gaussian_filter(photo, np.multiply([0, 1, 1], rng.uniform(0.4, 1)))
    wanted, known = true_edges_of(values, truth.numpy()) if is_estimate else (truth.numpy(), np.ones_like(values))
    return torch.cat(
        [network.network_input(photo, values), torch.from_numpy(np.stack([wanted - values, known]))]
    ).half()


def true_edges_of(estimate: np.ndarray, truth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give an estimated map the true edges. It keeps its errors of shape, which no local step can know.

    Its other edges are not known to be wrong: a depth model sees what the backdrop's photograph shows.
    """
    on_edge = ndimage.morphological_gradient(truth, 3) > _STEP
    weights = np.where(ndimage.maximum_filter(on_edge, 7), np.float32(0.05), np.float32(1))
    one, x, y, xx, xy = (
        ndimage.uniform_filter(weights * part, _FIT_PX) for part in (1, truth, estimate, truth**2, truth * estimate)
    )
    x, y = x / one, y / one
    slope = ((xy / one - x * y + 1e-5) / (xx / one - x * x + 1e-5)).clip(0, 3)
    fitted = ndimage.uniform_filter(slope, 9) * truth + ndimage.uniform_filter(y - slope * x, 9)
    near_edge = ndimage.maximum_filter(on_edge, 17)
    is_smooth = ndimage.morphological_gradient(estimate, 17) < _STEP
    return np.where(near_edge, fitted, estimate), (near_edge | is_smooth).astype(np.float32)
