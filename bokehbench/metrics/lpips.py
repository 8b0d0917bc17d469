"""LPIPS (Zhang et al. 2018): the `lpips` package's AlexNet model, with faster convolutions on a CPU."""

import os
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeGuard

import numpy as np
import torch
from torch import Tensor, nn

from bokehbench.base.switches import exact_float32
from bokehbench.base.winograd import Winograd
from bokehbench.errors import BokehError, describe, log
from bokehbench.metrics.backbones import read_features, variant_of

BACKBONE = "BOKEHBENCH_LPIPS_BACKBONE"
_BACKBONE_SUM = 59946.477
_LEAST_SIDE = 31


def variant(device: torch.device) -> str | None:
    network = perceptual_network(device)
    return None if network is None else variant_of(network.net, _BACKBONE_SUM)


def against(truth: Tensor) -> Callable[[Tensor], float | None]:
    network = perceptual_network(truth.device) if min(truth.shape[1:]) >= _LEAST_SIDE else None
    if network is None:
        return lambda prediction: None
    features = _features(network, truth)

    def distance(prediction: Tensor) -> float:
        layers = zip(_features(network, prediction), features, network.lins)
        with exact_float32():
            maps = [ours.sub_(theirs).square_() @ lin.model[-1].weight.flatten() for ours, theirs, lin in layers]
        return sum(float(one.cpu().numpy().mean(dtype=np.float64)) for one in maps)

    return distance


def perceptual_network(device: torch.device) -> Any:
    """Return the `lpips` package's AlexNet model. If it has no backbone, warn in one line and return None."""
    return _perceptual_network(os.environ.get(BACKBONE, ""), str(device))


def has_local_backbone() -> bool:
    """Return whether LPIPS can run without a download."""
    return bool(os.environ.get(BACKBONE)) or bool(_downloaded())


def _downloaded() -> list[Path]:
    return list(Path(torch.hub.get_dir()).glob("checkpoints/alexnet-owt-*.pth"))


@cache
def _perceptual_network(backbone: str, device: str) -> Any:
    import lpips

    with warnings.catch_warnings(action="ignore", category=UserWarning), torch.random.fork_rng(devices=[]):
        try:
            network = lpips.LPIPS(net="alex", version="0.1", pnet_rand=bool(backbone), verbose=False)
        except Exception as error:  # a download that is cut off fails in the HTTP client, the hash check or the loader
            remedy = f"Delete {_downloaded()[0]} and rerun, or" if _downloaded() else "Rerun, or"
            log.warning(
                "LPIPS is left empty: AlexNet did not download (%s). %s set %s.", describe(error), remedy, BACKBONE
            )
            return None
    if backbone:
        try:
            state, names = read_features(backbone), network.net.state_dict()
            network.net.load_state_dict({name: state[name.partition(".")[2]] for name in names})
        except Exception as error:  # each loader has error types of its own
            raise BokehError(f"{BACKBONE}={backbone}: not torchvision's AlexNet ({describe(error)}).") from error
        if variant_of(network.net, _BACKBONE_SUM):
            log.warning("%s holds other weights than torchvision's, so its LPIPS compares with nobody's", backbone)
    return network.to(device, memory_format=torch.channels_last).eval().requires_grad_(False)


@cache
def _stages(network: Any) -> list[list[Callable[[Tensor], Tensor]]]:
    """Return the steps to each of AlexNet's five layers from the one before, with the faster convolutions on a CPU."""

    def suits(step: nn.Module) -> TypeGuard[nn.Conv2d]:
        return isinstance(step, nn.Conv2d) and step.stride == (1, 1) and step.weight.device.type == "cpu"

    return [[Winograd(step) if suits(step) else step for step in stage] for stage in network.net.children()]


@torch.no_grad()
def _features(network: Any, image: Tensor) -> list[Tensor]:
    """Return the unit-length feature vectors [h, w, C] of each of the five layers, as `lpips` defines them."""
    x, layers = network.scaling_layer(2 * image[None] - 1).contiguous(memory_format=torch.channels_last), []
    with exact_float32():
        for stage in _stages(network):
            for step in stage:
                x = step(x)
            layers.append(x[0].permute(1, 2, 0))
    return [layer.div_(torch.linalg.vector_norm(layer, dim=-1, keepdim=True) + 1e-10) for layer in layers]
