"""How DeepFocus learns."""

from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from bokehbench.baselines.deepfocus import network
from bokehbench.networks.layers import pad_to_multiple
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

_BORDER_PX = 5


class DeepFocusTask(Task):
    schedules: ClassVar = {
        # 30 epochs of 90 scenes x 40 lenses x 49 patches
        "paper": Schedule("train-compact", steps=330_750, batch=16, rate=1e-4, muon=False),
        "compact": Schedule("train-compact", steps=18_300, batch=16, rate=1.5e-3, muon=True, weight_decay=0.02),
    }
    differences = (
        "The fast variant (RGB in one pass, 8 layers) at width 64 instead of 128. It learns from our ray-traced "
        "scenes on 64 px crops, with Muon instead of Adam."
    )

    def build(self) -> nn.Module:
        return network.build(self.preset)

    def batch(self, draw: Draw, size: int, rng: np.random.Generator) -> Tensor:
        side, crops = 128 if self.preset == "paper" else 64, list[Tensor]()
        while len(crops) < size:
            image, disparity, lens, truth = random_example(draw, rng)
            inputs = network.network_input(image, disparity, lens)
            truth = network.shrink_colour(truth, (inputs.shape[1], inputs.shape[2]))
            stack = at_least(pad_to_multiple(torch.cat([inputs, truth]), 1, _BORDER_PX), side)
            # As many crops as the shrunk picture has room for, up to four.
            for _ in range(min(4, stack[0].numel() // side**2 + 1)):
                crops.append(Symmetry.random(rng)(crop(stack, *random_corner(stack, side, rng), side), (0, 5)))
        return torch.stack(crops[:size])

    def loss(self, model: Any, batch: Tensor) -> tuple[Tensor, Tensor]:
        output, truth = inner(model(batch[:, :5]), _BORDER_PX), inner(batch[:, 5:], _BORDER_PX)
        return network.log_loss(output, truth), (output - truth).square().mean()
