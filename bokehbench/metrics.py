"""The five metrics of scoring protocol 1 (docs/protocol.md)."""

import os
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeGuard

import numpy as np
import safetensors.torch
import torch
from torch import Tensor, nn

from bokehbench.base.simd import kernel
from bokehbench.base.switches import exact_float32, plain_torch
from bokehbench.base.winograd import Winograd
from bokehbench.errors import BokehError, describe, log
from bokehbench.images import quantise

__all__ = ["score"]

_PSNR_CAP_DB = 100.0
_BORDER = 5  # the half width of SSIM's window
_WINDOW = np.exp(-(np.arange(-_BORDER, _BORDER + 1) ** 2) / (2 * 1.5**2))
_WINDOW /= _WINDOW.sum()
_C1, _C2 = 0.01**2, 0.03**2
_LPIPS_LEAST_SIDE = 31
BACKBONE = "BOKEHBENCH_LPIPS_BACKBONE"
_BACKBONE_SUM = 59946.477  # of the magnitudes of the ImageNet weights that LPIPS was calibrated on


def score(prediction: Tensor, truth: Tensor, band: Tensor, *, lpips: bool = True) -> dict[str, float | None]:
    """Score an image [3, H, W] against the truth; `band` is [H, W]. A metric that has no value is None."""
    with plain_torch():
        return Scorer(truth, band, lpips)(prediction)


class Scorer:
    """One truth, with its share of the work done once for any number of predictions."""

    def __init__(self, truth: Tensor, band: Tensor, lpips: bool = True) -> None:
        if truth.ndim != 3 or len(truth) != 3 or band.shape != truth.shape[1:] or min(band.shape) <= 2 * _BORDER:
            shapes = f"{list(truth.shape)} and {list(band.shape)}"
            raise BokehError(f"give a truth [3, H, W] and a band [H, W], 11 px a side or more, not {shapes}.")
        self.truth, self.band = _rounded(truth, "truth"), band.to(truth.device).bool()
        self.network: Any = perceptual_network(truth.device) if lpips and min(band.shape) >= _LPIPS_LEAST_SIDE else None
        self.features = _features(self.network, self.truth) if self.network else []

    def __call__(self, prediction: Tensor) -> dict[str, float | None]:
        if prediction.shape != self.truth.shape:
            raise BokehError(f"the prediction is {list(prediction.shape)} and the truth {list(self.truth.shape)}.")
        prediction = _rounded(prediction.to(self.truth.device), "prediction")
        squared = (prediction - self.truth).square_().mean(0)
        similarity = _ssim_map(prediction, self.truth)
        return {
            "psnr": _psnr(_mean(squared)),
            "psnr_ob": _psnr(_mean(squared, self.band)),
            "ssim": _mean(similarity),
            "ssim_ob": _mean(similarity, self.band[_BORDER:-_BORDER, _BORDER:-_BORDER]),
            "lpips": self._lpips(prediction) if self.network else None,
        }

    def _lpips(self, prediction: Tensor) -> float:
        layers = zip(_features(self.network, prediction), self.features, self.network.lins)
        with exact_float32():
            maps = [ours.sub_(theirs).square_() @ lin.model[-1].weight.flatten() for ours, theirs, lin in layers]
        return sum(_mean(distance) or 0.0 for distance in maps)


def _rounded(image: Tensor, name: str) -> Tensor:
    low, high = map(float, image.detach().aminmax())
    if not (image.is_floating_point() and -0.25 <= low <= high <= 1.25):
        raise BokehError(f"the {name} is {image.dtype} in {low:g}..{high:g}; give finite floats in 0..1.")
    return quantise(image.detach().float().contiguous())


def _mean(errors: Tensor, band: Tensor | None = None) -> float | None:
    values = errors.cpu().numpy() if band is None else errors.cpu().numpy()[band.cpu().numpy()]
    return float(values.mean(dtype=np.float64)) if values.size else None


def _psnr(mse: float | None) -> float | None:
    return None if mse is None else min(_PSNR_CAP_DB, float(-10 * np.log10(max(mse, 1e-20))))


def _moments(x: Tensor, y: Tensor) -> Tensor:
    """Gaussian means of x, x^2 and x y, [3, 3, H - 10, W - 10]."""
    x, y = (t if t.device.type == "mps" else t.double() for t in (x, y))
    moments = torch.stack([x, x * x, x * y])
    for axis in (-1, -2):
        length = moments.shape[axis] - 2 * _BORDER
        total = moments.narrow(axis, 0, length) * _WINDOW[0]
        for shift in range(1, len(_WINDOW)):
            total.add_(moments.narrow(axis, shift, length), alpha=_WINDOW[shift])
        moments = total
    return moments


def direct_ssim_map(x: Tensor, y: Tensor) -> Tensor:
    """SSIM (Wang et al. 2004) without its 5 px border, channels averaged. The twin of the CPU kernel."""
    (mean_x, square_x, product), (mean_y, square_y, _) = _moments(x, y), _moments(y, y)
    covariance, power = product - mean_x * mean_y, mean_x**2 + mean_y**2
    return (
        (2 * mean_x * mean_y + _C1) * (2 * covariance + _C2) / ((power + _C1) * (square_x + square_y - power + _C2))
    ).mean(0)


def _ssim_map(x: Tensor, y: Tensor) -> Tensor:
    return torch.from_numpy(_ssim_rows(x.numpy(), y.numpy())) if x.device.type == "cpu" else direct_ssim_map(x, y)


@kernel
def _ssim_rows(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Row by row, in cache. Filtering the truth again costs less than reading stored statistics would."""
    _, height, width = x.shape
    inner, side = width - 2 * _BORDER, len(_WINDOW)
    out = np.zeros((height - 2 * _BORDER, inner))
    terms, across, means = np.empty((4, width)), np.empty((side, 4, inner)), np.empty((4, inner))
    for channel in range(3):
        for row in range(height):
            for column in range(width):
                a, b = np.float64(x[channel, row, column]), np.float64(y[channel, row, column])
                terms[0, column], terms[1, column], terms[2, column], terms[3, column] = (
                    a,
                    b,
                    a * a + b * b,
                    a * b,
                )
            for term in range(4):
                source, target = terms[term], across[row % side, term]
                for column in range(inner):
                    total = 0.0
                    for shift in range(2 * _BORDER + 1):
                        total += _WINDOW[shift] * source[column + shift]
                    target[column] = total
            if row < side - 1:
                continue
            means[:] = 0
            for shift in range(side):
                flat, source, weight = (
                    means.reshape(-1),
                    across[(row + 1 + shift) % side].reshape(-1),
                    _WINDOW[shift],
                )
                for index in range(len(flat)):
                    flat[index] += weight * source[index]
            target = out[row - side + 1]
            for column in range(inner):
                both, power = (
                    means[0, column] * means[1, column],
                    means[0, column] ** 2 + means[1, column] ** 2,
                )
                similar = (2 * both + _C1) * (2 * (means[3, column] - both) + _C2)
                target[column] += similar / (3 * (power + _C1) * (means[2, column] - power + _C2))
    return out


def perceptual_network(device: torch.device) -> Any:
    """The `lpips` package's AlexNet model, or None, with one line of warning, if it has no backbone."""
    return _perceptual_network(os.environ.get(BACKBONE, ""), str(device))


def has_local_backbone() -> bool:
    """Whether LPIPS can run without a download."""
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
            pickled = not backbone.lower().endswith(".safetensors")
            state = torch.load(backbone, "cpu", weights_only=True) if pickled else safetensors.torch.load_file(backbone)
            names = network.net.state_dict()
            network.net.load_state_dict({name: state["features." + name.partition(".")[2]] for name in names})
        except Exception as error:  # each loader has error types of its own
            raise BokehError(f"{BACKBONE}={backbone}: not torchvision's AlexNet ({describe(error)}).") from error
        if abs(sum(float(p.double().abs().sum()) for p in network.net.parameters()) / _BACKBONE_SUM - 1) > 1e-4:
            log.warning("%s holds other weights than torchvision's, so its LPIPS compares with nobody's", backbone)
    return network.to(device, memory_format=torch.channels_last).eval().requires_grad_(False)


@cache
def _stages(network: Any) -> list[list[Callable[[Tensor], Tensor]]]:
    """The steps to each of AlexNet's five layers from the one before, with the faster convolutions on a CPU."""

    def suits(step: nn.Module) -> TypeGuard[nn.Conv2d]:
        return isinstance(step, nn.Conv2d) and step.stride == (1, 1) and step.weight.device.type == "cpu"

    return [[Winograd(step) if suits(step) else step for step in stage] for stage in network.net.children()]


@torch.no_grad()
def _features(network: Any, image: Tensor) -> list[Tensor]:
    """Unit-length feature vectors [h, w, C] of each of the five layers, as `lpips` defines them."""
    x, layers = network.scaling_layer(2 * image[None] - 1).contiguous(memory_format=torch.channels_last), []
    with exact_float32():
        for stage in _stages(network):
            for step in stage:
                x = step(x)
            layers.append(x[0].permute(1, 2, 0))
    return [layer.div_(torch.linalg.vector_norm(layer, dim=-1, keepdim=True) + 1e-10) for layer in layers]
