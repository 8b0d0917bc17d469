"""DISTS (Ding et al. 2020), from its authors' package. Like their module, unlike their script, it never shrinks."""

import os
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor, nn

from bokehbench.base.switches import exact_float32
from bokehbench.errors import BokehError, describe, import_extra
from bokehbench.metrics.backbones import read_features, variant_of

BACKBONE = "BOKEHBENCH_DISTS_BACKBONE"
_BACKBONE_SUM = 210981.763


def variant(device: torch.device) -> str:
    return _network(os.environ.get(BACKBONE, ""), str(device))[1]


def against(truth: Tensor) -> Callable[[Tensor], float]:
    network, _ = _network(os.environ.get(BACKBONE, ""), str(truth.device))

    def distance(prediction: Tensor) -> float:
        with exact_float32():
            return float(network(truth[None], prediction[None]))

    return distance


@cache
def _network(backbone: str, device: str) -> tuple[Any, str]:
    package = import_extra("DISTS_pytorch", "dists", "--metric dists")
    with warnings.catch_warnings(action="ignore", category=UserWarning), torch.random.fork_rng(devices=[]):
        features = _vgg_features(backbone)
        with patch("torchvision.models.vgg16", lambda **_: nn.ModuleDict({"features": features})):
            network = package.DISTS(load_weights=False)
    # The package would look for its weights under sys.prefix, where only some installers put them.
    weights = torch.load(Path(package.__file__).with_name("weights.pt"), "cpu", weights_only=True)
    network.alpha.data, network.beta.data = weights["alpha"], weights["beta"]
    return network.to(device).eval().requires_grad_(False), variant_of(features, _BACKBONE_SUM)


def _vgg_features(backbone: str) -> nn.Module:
    from torchvision.models import vgg

    features = vgg.make_layers(vgg.cfgs["D"])
    try:
        if backbone:
            features.load_state_dict(read_features(backbone))
            return features
        return vgg.vgg16(weights=vgg.VGG16_Weights.IMAGENET1K_V1).features
    except Exception as error:  # the HTTP client and each loader have error types of their own
        cause = f"{BACKBONE}={backbone}: not torchvision's VGG-16" if backbone else "VGG-16 did not download"
        raise BokehError(f"{cause} ({describe(error)}); name a copy of its weights in {BACKBONE}.") from error
