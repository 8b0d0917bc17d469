"""What an import found of a real target, and so how much of a picture can be scored against it."""

import math
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from bokehbench.base.records import Record

Picture = TypeVar("Picture", Tensor, np.ndarray)


class Window(NamedTuple):
    """What a target tells of the truth. Outside its frame it tells nothing, and above its white only "at least"."""

    frame: tuple[float, float, float, float] = (0, 0, 1, 1)  # left, top, right and bottom, as shares of the sides
    white: tuple[float, float, float] = (1, 1, 1)  # the level at which each channel clipped, after its gain

    def crop(self, picture: Picture) -> Picture:
        height, width = picture.shape[-2:]
        left, top, right, bottom = self.frame
        return picture[
            ...,
            math.ceil(top * height - 1e-3) : math.floor(bottom * height + 1e-3),
            math.ceil(left * width - 1e-3) : math.floor(right * width + 1e-3),
        ]

    def __call__(self, picture: Tensor) -> Tensor:
        """Return a truth or a prediction, [3, H, W], as it is scored."""
        if self == WHOLE:
            return picture
        return torch.minimum(self.crop(picture), picture.new_tensor(self.white)[:, None, None])

    def within(self, other: "Window") -> "Window":
        left, top = map(max, self.frame[:2], other.frame[:2])
        right, bottom = map(min, self.frame[2:], other.frame[2:])
        return self._replace(frame=(left, top, right, bottom))


WHOLE = Window()


class Fit(Record):
    file: str
    gain: tuple[float, float, float]  # in linear light, that gives the target the photo's exposure
    shift: tuple[float, float]  # in px as shot. These three move the target onto the photo, about its centre
    scale: float
    degrees: float  # clockwise
    misfit: float  # the share of the target's structure that the fitted blur does not explain
    fits_badly: bool
    frame: tuple[float, float, float, float]
    white: tuple[float, float, float]
