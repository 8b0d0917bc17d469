"""Parallax as a method."""

from pathlib import Path

import torch
from torch import Tensor

from bokehbench.baselines.outlines.snapping import Snapping
from bokehbench.baselines.parallax import network as corrector
from bokehbench.baselines.parallax.balls import draw_balls
from bokehbench.baselines.parallax.lamps import Lamp, bright_spots, take_lamps
from bokehbench.baselines.parallax.picture import Warper
from bokehbench.lens import Lens
from bokehbench.method import Render
from bokehbench.networks.layers import in_strips, pad_to_multiple
from bokehbench.networks.weights import load_network
from bokehbench.optics.blur import encode, power


class Parallax:
    def __init__(self, weights: dict[str, Path], network: bool, refined: bool = False) -> None:
        # The corrector learned on the plain warp, and draws a halo into the refined one.
        self.net = load_network(weights["parallax"], "parallax", corrector.build) if network and not refined else None
        self.snap = Snapping(weights["outlines"]) if network and refined else None
        self.refined = refined

    def prepare(self, image: Tensor, disparity: Tensor) -> Render:
        if not self.refined:
            return self._views(Warper(image.cpu(), disparity.cpu()), disparity.cpu(), image.device)
        return self.prepare_with_excess(image, disparity, None)

    def prepare_with_excess(self, image: Tensor, disparity: Tensor, excess: Tensor | None) -> Render:
        """`excess` is the light that clipping took. Lamps become exact balls, and the rest goes through the views."""
        device, image, disparity = image.device, image.cpu(), disparity.cpu()
        excess = None if excess is None else excess.cpu()
        disparity = self.snap(image, disparity, device) if self.snap else disparity
        by_gamma = dict[float, tuple[Render, list[Lamp]]]()

        def render(lens: Lens) -> Tensor:
            if lens.gamma not in by_gamma:
                by_gamma.clear()
                rest, over_white, lamps = self._without_lamps(image, disparity, excess, lens.gamma)
                by_gamma[lens.gamma] = (
                    self._views(Warper(rest, disparity, over_white, self.refined), disparity, device),
                    lamps,
                )
            views, lamps = by_gamma[lens.gamma]
            if not lamps:
                return views(lens)
            balls = torch.from_numpy(draw_balls(lamps, disparity.numpy(), lens)).permute(2, 0, 1)
            return encode(power(views(lens).cpu(), lens.gamma) + balls, lens.gamma)

        return render

    def _without_lamps(
        self, image: Tensor, disparity: Tensor, excess: Tensor | None, gamma: float
    ) -> tuple[Tensor, Tensor | None, list[Lamp]]:
        """The photo without its lamps, the light over white that is left, and the lamps."""
        light = power(image, gamma) + (0 if excess is None else excess)
        lit = bright_spots(light.numpy(), disparity.numpy(), gamma) & self.refined
        if excess is not None:
            lit |= (excess.amax(0) > 0).numpy()
        lamps = take_lamps(light.permute(1, 2, 0).numpy(), lit, disparity.numpy())
        return encode(light, gamma), None if excess is None else (light - 1).clamp(min=0), lamps

    def _views(self, warper: Warper, disparity: Tensor, device: torch.device) -> Render:
        if self.net is None:
            return lambda lens: warper(lens).picture
        net: torch.nn.Module = self.net.to(device)

        def render(lens: Lens) -> Tensor:
            inputs = corrector.network_input(warper(lens), warper.image, disparity, lens)
            inputs = pad_to_multiple(inputs[None], corrector.MULTIPLE).to(device)
            height, width = disparity.shape
            return in_strips(net, inputs, corrector.REACH_PX)[0, :, :height, :width].clamp(0, 1)

        return render
