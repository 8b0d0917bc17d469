"""Parallax as a method."""

from pathlib import Path

import torch
from torch import Tensor

from bokehbench.baselines.parallax import network as corrector
from bokehbench.baselines.parallax.picture import Warper
from bokehbench.lens import Lens
from bokehbench.method import Render
from bokehbench.networks.layers import in_strips, pad_to_multiple
from bokehbench.networks.weights import load_network


class Parallax:
    def __init__(self, weights: dict[str, Path], network: bool) -> None:
        self.net = load_network(weights["parallax"], "parallax", corrector.build) if network else None

    def prepare(self, image: Tensor, disparity: Tensor) -> Render:
        device, image, disparity = image.device, image.cpu(), disparity.cpu()
        warper = Warper(image, disparity)
        if self.net is None:
            return lambda lens: warper(lens).picture
        net: torch.nn.Module = self.net.to(device)

        def render(lens: Lens) -> Tensor:
            inputs = corrector.network_input(warper(lens), image, disparity, lens)
            inputs = pad_to_multiple(inputs[None], corrector.MULTIPLE).to(device)
            return in_strips(net, inputs, corrector.REACH_PX)[0, :, : image.shape[1], : image.shape[2]].clamp(0, 1)

        return render
