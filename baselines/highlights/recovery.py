"""Recovering a photo's light, and rendering it with a method that only knows pictures."""

from functools import cache, lru_cache
from pathlib import Path

import torch
from torch import Tensor

from bokehbench.base.switches import exact_float32
from bokehbench.baselines.highlights import network
from bokehbench.catalogue import RECOVERY, shipped_weights
from bokehbench.lens import Lens
from bokehbench.method import Method, Render, check_inputs
from bokehbench.networks.layers import in_strips, pad_to_multiple
from bokehbench.networks.weights import load_network
from bokehbench.optics.blur import encode, power

_LEAST_EXCESS = 0.02  # of white; less than this is dropped, so that a photo with no highlight is left as it is


class Recovery:
    def __init__(self, weights: Path) -> None:
        self.net = load_network(weights, RECOVERY.name, network.build)

    def excess(self, image: Tensor) -> Tensor:
        """The linear light that clipping took from an encoded photo, [3, H, W]."""
        if image.max() <= network.NEAR_CLIPPING:
            return torch.zeros_like(image)
        padded = pad_to_multiple(image[None], network.MULTIPLE)
        found = in_strips(self.net.to(image.device), padded, network.REACH_PX)
        return (found[0, :, : image.shape[1], : image.shape[2]] - _LEAST_EXCESS).clamp(min=0)


@cache
def _shipped() -> Recovery:
    return Recovery(shipped_weights(RECOVERY.name))


def recover_highlights(image: Tensor) -> Tensor:
    """The linear light of a photo [3, H, W] in 0..1, as it was before clipping. White is 1.

    It is `image ** 2.2`, except that channels at or near white may be raised.
    """
    check_inputs(image, image[0] if image.ndim else image)
    image = image.detach().float().clamp(0, 1)
    with torch.no_grad(), exact_float32():
        return power(image, network.GAMMA) + _shipped().excess(image)


def prepare_with_excess(method: Method, image: Tensor, disparity: Tensor, excess: Tensor | None) -> Render:
    """`excess` is the light over white. Light adds up, so the method renders the photo and that light apart.

    One picture of both would be nearly black once scaled into 0..1, and networks have never seen such a picture.
    A method with a `prepare_with_excess` of its own takes both at once.
    """
    if excess is None or not excess.any():
        return method.prepare(image, disparity)
    if hasattr(method, "prepare_with_excess"):
        return method.prepare_with_excess(image, disparity, excess)
    peak = float(excess.max())
    photo = method.prepare(image, disparity)

    @lru_cache(maxsize=1)
    def over_white(gamma: float) -> Render:
        return method.prepare(encode(excess / peak, gamma), disparity)

    def render(lens: Lens) -> Tensor:
        dim, bright = (power(part(lens).clamp(0, 1), lens.gamma) for part in (photo, over_white(lens.gamma)))
        return encode(dim + peak * bright, lens.gamma)

    return render
