"""Turning what a metric returns into a value for each of its columns."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bokehbench.errors import BokehError
from bokehbench.images import quantise
from bokehbench.protocol.measures import Column, Metric
from bokehbench.protocol.regions import Region

LEAST_SIDE = 11  # SSIM's window


class Scorer:
    """A scorer holds one truth, which each metric analyses once for any number of predictions."""

    def __init__(self, truth: Tensor, masks: Mapping[Region, Tensor]) -> None:
        for mask in masks.values():
            if truth.ndim != 3 or len(truth) != 3 or mask.shape != truth.shape[1:] or min(mask.shape) < LEAST_SIDE:
                shapes = f"{list(truth.shape)} and {list(mask.shape)}"
                raise BokehError(f"give a truth [3, H, W] and a band [H, W], 11 px a side or more, not {shapes}.")
        self.truth = _rounded(truth, "truth")
        self.masks = {region: mask.cpu().bool().numpy() for region, mask in masks.items()}
        self.measures: dict[str, Callable[[Tensor], Any]] = {}

    @torch.no_grad()
    def __call__(self, prediction: Tensor, metrics: Iterable[Metric]) -> dict[Column, float | None]:
        if prediction.shape != self.truth.shape:
            raise BokehError(f"the prediction is {list(prediction.shape)} and the truth {list(self.truth.shape)}.")
        prediction, values = _rounded(prediction.to(self.truth.device), "prediction"), dict[Column, float | None]()
        for metric in metrics:
            if metric.name not in self.measures:
                self.measures[metric.name] = metric.code.against(self.truth)
            found = self.measures[metric.name](prediction)
            means = self._means(found.cpu().numpy()) if metric.gives_map else [found]
            values |= _finished(metric, self.masks, means)
        return values

    def _means(self, values: np.ndarray) -> list[float | None]:
        """Average a map over the frame, and then over each region. A map may lack a border, as SSIM's does."""
        border = (self.truth.shape[1] - len(values)) // 2
        inner = np.s_[border : border + len(values), border : border + values.shape[1]]
        return [_mean(values), *(_mean(values[mask[inner]]) for mask in self.masks.values())]


class TransitionScorer:
    """A clip's step from one frame to the next. The masks, the flow and `visible` lie on the first one's pixels."""

    def __init__(
        self, masks: Mapping[Region, Tensor], flow: Tensor | None = None, visible: Tensor | None = None
    ) -> None:
        self.masks = {region: mask.numpy() for region, mask in masks.items()}
        self.flow = flow
        self.visible = None if visible is None else visible.numpy()

    def __call__(self, error: Tensor, next_error: Tensor, metrics: Iterable[Metric]) -> dict[Column, float | None]:
        """Each error is a frame's prediction minus its truth, `[3, H, W]` on the CPU."""
        values: dict[Column, float | None] = {}
        for metric in metrics:
            found = metric.code.between(error, next_error, self.flow)
            means = [found]
            if metric.gives_map:
                counted = self.visible if metric.needs_flow else np.ones(found.shape, bool)
                places = [counted, *(mask & counted for mask in self.masks.values())]
                means = [_mean(found.numpy()[place]) for place in places]
            values |= _finished(metric, self.masks, means)
        return values


def _mean(values: np.ndarray) -> float | None:
    return float(values.mean(dtype=np.float64)) if values.size else None


def _finished(metric: Metric, regions: Iterable[Region], means: Iterable[Any]) -> dict[Column, float | None]:
    finish = getattr(metric.code, "finish", float)
    return dict(zip(metric.columns(regions), (None if mean is None else finish(mean) for mean in means)))


def _rounded(image: Tensor, name: str) -> Tensor:
    low, high = map(float, image.detach().aminmax())
    if not (image.is_floating_point() and -0.25 <= low <= high <= 1.25):
        raise BokehError(f"the {name} is {image.dtype} in {low:g}..{high:g}; give finite floats in 0..1.")
    return quantise(image.detach().float().contiguous())
