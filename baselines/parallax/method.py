"""Parallax as a method."""

from pathlib import Path

import torch
from torch import Tensor

from bokehbench.baselines.parallax import network as corrector
from bokehbench.baselines.parallax.balls import draw_balls
from bokehbench.baselines.parallax.lamps import Lamp, take_lamps
from bokehbench.baselines.parallax.picture import Warper
from bokehbench.lens import Lens
from bokehbench.method import Render
from bokehbench.networks.layers import in_strips, pad_to_multiple
from bokehbench.networks.weights import load_network
from bokehbench.optics.blur import encode, power


class Parallax:
    def __init__(self, weights: dict[str, Path], network: bool) -> None:
        self.net = load_network(weights["parallax"], "parallax", corrector.build) if network else None

    def prepare(self, image: Tensor, disparity: Tensor) -> Render:
        return self._views(image.cpu(), disparity.cpu(), None, image.device)

    def prepare_with_excess(self, image: Tensor, disparity: Tensor, excess: Tensor) -> Render:
        """`excess` is the light that clipping took. Lamps become exact balls, and the rest goes through the views."""
        device, image, disparity, excess = image.device, image.cpu(), disparity.cpu(), excess.cpu()
        over_white, by_gamma = (excess.amax(0) > 0).numpy(), dict[float, tuple[Render, list[Lamp]]]()

        def render(lens: Lens) -> Tensor:
            if lens.gamma not in by_gamma:
                by_gamma.clear()
                light = power(image, lens.gamma) + excess
                lamps = take_lamps(light.permute(1, 2, 0).numpy(), over_white, disparity.numpy())
                rest = encode(light, lens.gamma)
                by_gamma[lens.gamma] = self._views(rest, disparity, (light - 1).clamp(min=0), device), lamps
            views, lamps = by_gamma[lens.gamma]
            balls = torch.from_numpy(draw_balls(lamps, disparity.numpy(), lens)).permute(2, 0, 1)
            return encode(power(views(lens).cpu(), lens.gamma) + balls, lens.gamma)

        return render

    def _views(self, image: Tensor, disparity: Tensor, excess: Tensor | None, device: torch.device) -> Render:
        warper = Warper(image, disparity, excess)
        if self.net is None:
            return lambda lens: warper(lens).picture
        net: torch.nn.Module = self.net.to(device)

        def render(lens: Lens) -> Tensor:
            inputs = corrector.network_input(warper(lens), image, disparity, lens)
            inputs = pad_to_multiple(inputs[None], corrector.MULTIPLE).to(device)
            return in_strips(net, inputs, corrector.REACH_PX)[0, :, : image.shape[1], : image.shape[2]].clamp(0, 1)

        return render
