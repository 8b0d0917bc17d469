"""How BokehMe learns: ARNet alone on many shrunk crops, and both networks through the chain of sizes on a few."""

from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from bokehbench.baselines.bokehme import network
from bokehbench.baselines.bokehme.classical import classical_maps
from bokehbench.networks.layers import resize_by_corners
from bokehbench.networks.task import MIXED, Draw, Schedule, Symmetry, Task, at_least, corner_near, crop, inner
from bokehbench.optics.corruption import augment_disparity
from bokehbench.protocol.lens import Lens

Crops = list[tuple[Tensor, float]]  # [B, C, H, W], and their gamma

_SHRUNK_SIDE, _SHRUNK_BORDER_PX = 64, 4
_WINDOW, _SIDE, _BORDER_PX, _CROPS = 256, 144, 12, 2  # Scatter renders a window, and the crops are of that
_SCENES_PER_CHAIN = 3
_WRONG_FROM, _WRONG_AT = 0.005, 0.015  # Scatter's local error, between which the error map's target rises to 1
_ERROR_MAP_WEIGHT = 0.01
_WEIGHT_WHERE_UNUSED = 0.25  # of the neural picture's loss, where Scatter is right


class BokehMeTask(Task):
    lenses_together: ClassVar = 4
    schedules: ClassVar = {
        "paper": Schedule(MIXED, steps=300_000, batch=24, rate=1e-4, muon=False),
        "compact": Schedule(MIXED, steps=8_200, batch=3, rate=3e-3, muon=True, weight_decay=0.02),
    }
    differences = (
        "ARNet and IUNet are half as wide. Each predicts a correction to a blend, by defocus, of the image with its "
        "local mean or the coarse bokeh. They learn together from our ray-traced scenes, with Muon. The error map "
        "learns where Scatter's picture is off the truth, and not from a formula."
    )

    def build(self) -> nn.Module:
        return network.build(self.preset)

    def batch(self, draw: Draw, size: int, rng: np.random.Generator) -> tuple[Crops, Crops]:
        """Return crops of `size` scenes."""
        shrunk, chains = Crops(), Crops()
        for number in range(size):
            sample = draw()
            image, disparity = sample.image, augment_disparity(sample.disparity, rng)
            chosen = rng.permutation(len(sample.meta.lenses))[: self.lenses_together].tolist()
            shots = [(sample.meta.lenses[index], sample.bokeh(index)) for index in chosen]
            crops = [_shrunk_crop(image, disparity, *shot, rng) for shot in shots]
            shrunk.append((torch.stack(crops), sample.meta.lenses[0].gamma))
            if number % _SCENES_PER_CHAIN == 0:
                chains += _chain_crops(image, disparity, *shots[0], rng)
        return shrunk, chains

    def loss(self, model: Any, batch: tuple[Crops, Crops]) -> tuple[Tensor, Tensor]:
        shrunk_losses, losses, errors = [], [], []
        for stack, gamma in batch[0]:
            image, defocus, truth = stack.split([3, 1, 3], 1)
            error = model.arnet(image, defocus, gamma)[:, :3] - truth
            shrunk_losses.append(_with_gradients(inner(error, _SHRUNK_BORDER_PX)))
        for stack, gamma in batch[1]:
            *inputs, classical, truth = stack.split([3, 1, 1, 3, 3], 1)
            rendered = model(*inputs, gamma)
            wrong = functional.avg_pool2d((classical - truth).abs().mean(1, keepdim=True), 7, 1, 3)
            target = ((wrong - _WRONG_FROM) / (_WRONG_AT - _WRONG_FROM)).clamp(0, 1)
            error = inner(rendered.blend(classical) - truth, _BORDER_PX)
            neural_error = (rendered.stages[-1] - truth) * target.clamp(min=_WEIGHT_WHERE_UNUSED)
            losses.append(
                _with_gradients(error)
                + _with_gradients(inner(neural_error, _BORDER_PX))
                + _ERROR_MAP_WEIGHT * inner(rendered.error - target, _BORDER_PX).square().mean()
            )
            errors.append(error.square().mean())
        return 2 * torch.stack(shrunk_losses).mean() + torch.stack(losses).mean(), torch.stack(errors).mean()


def _at_an_edge(stack: Tensor, side: int, rng: np.random.Generator) -> Tensor:
    """Return a crop around an edge of the map in channel 3."""
    stack = at_least(stack, side)
    coarse = functional.avg_pool2d(stack[None, 3:4], 4, ceil_mode=True)
    steps = (functional.max_pool2d(coarse, 3, 1, 1) - coarse)[0, 0].square()
    corner = corner_near(steps, side // 4, rng)
    top, left = (min(4 * place, length - side) for place, length in zip(corner, stack.shape[1:]))
    return crop(stack, top, left, side)


def _shrunk_crop(image: Tensor, disparity: Tensor, lens: Lens, truth: Tensor, rng: np.random.Generator) -> Tensor:
    """Return the image, its defocus and the truth, shrunk as for ARNet."""
    defocus = lens.blur * (disparity[None] - lens.focus) / network.UNIT_PX
    factor = max(1.0, float(defocus.abs().max()))
    window = _at_an_edge(torch.cat([image, defocus / factor, truth]), round(_SHRUNK_SIDE * factor), rng)
    return Symmetry.random(rng)(resize_by_corners(window[None], (_SHRUNK_SIDE, _SHRUNK_SIDE))[0], (0, 4))


def _chain_crops(image: Tensor, disparity: Tensor, lens: Lens, truth: Tensor, rng: np.random.Generator) -> Crops:
    """Return crops of where Scatter is wrong.

    They go through the networks singly, since each is shrunk by its own factor.
    """
    window = _at_an_edge(torch.cat([image, disparity[None], truth]), _WINDOW, rng)
    stack = torch.cat([classical_maps(window[:3], window[3], lens), window[4:]])
    wrong = (stack[5:8] - stack[8:]).abs().sum(0)
    crops = (crop(stack, *corner_near(wrong, _SIDE, rng), _SIDE) for _ in range(_CROPS))
    return [(Symmetry.random(rng)(one, (0, 5, 8))[None], lens.gamma) for one in crops]


def _with_gradients(error: Tensor) -> Tensor:
    return error.abs().mean() + error.diff(dim=-1).abs().mean() + error.diff(dim=-2).abs().mean()
