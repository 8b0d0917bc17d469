"""What the loop needs to know about a network."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from bokehbench.formats.samples import Sample
from bokehbench.networks.layers import pad_to_multiple
from bokehbench.protocol.lens import Lens

Draw = Callable[[], Sample]  # gives a random training scene
MIXED = ("train-compact", "train-solid")


@dataclass(frozen=True, repr=False)
class Estimated(Sample):
    """A scene with a depth model's map, scaled and shifted to fit the true one."""

    estimate: Tensor


@dataclass(frozen=True)
class Schedule:
    recipe: str | tuple[str, ...]  # traced on the fly when no shards are given; several share the draws equally
    steps: int
    batch: int
    rate: float
    muon: bool  # Muon with warm-up and decay; otherwise plain Adam at a constant rate
    weight_decay: float = 0.0
    steps_per_draw: int = 1  # above 1, `Task.batch` makes one shuffled tensor for that many steps


class Task:
    schedules: ClassVar[dict[str, Schedule]]
    lenses_together: ClassVar[int] = 1  # how many of a scene's lenses it takes from one draw
    differences: ClassVar[str]  # of the compact preset from its source, for the model card

    def __init__(self, preset: str, weights: dict[str, Path]) -> None:
        """`weights` names the files of other networks that this one builds on."""
        self.preset, self.weights = preset, weights

    def needs_layers(self) -> bool:
        """Return whether it reads a scene's true layers, which solid and imported scenes lack."""
        return False

    def build(self) -> nn.Module:
        raise NotImplementedError

    def batch(self, draw: Draw, size: int, rng: np.random.Generator) -> Any:
        """Return tensors, or lists and tuples of them, made with no randomness but `rng` and `draw`."""
        raise NotImplementedError

    def loss(self, model: Any, batch: Any) -> tuple[Tensor, Tensor]:
        """Return the loss, and the mean squared error of the pictures."""
        raise NotImplementedError


@dataclass(frozen=True)
class Symmetry:
    """A flip, a transposition and an order of the colours, none of which changes the optics."""

    flips: tuple[int, ...]
    transposed: bool
    colours: tuple[int, ...]

    @classmethod
    def random(cls, rng: np.random.Generator) -> "Symmetry":
        flips = tuple(axis for axis in (-1, -2) if rng.random() < 0.5)
        return cls(flips, rng.random() < 0.5, tuple(rng.permutation(3).tolist()))

    def __call__(self, stack: Tensor, pictures: tuple[int, ...] = (0,)) -> Tensor:
        """Apply to [C, H, W], where an RGB picture begins at each channel in `pictures`."""
        order = list(range(len(stack)))
        for first in pictures:
            order[first : first + 3] = (first + colour for colour in self.colours)
        stack = torch.stack([stack[channel] for channel in order]).flip(self.flips)
        return stack.mT if self.transposed else stack


def random_corner(picture: Tensor, side: int, rng: np.random.Generator) -> tuple[int, int]:
    top, left = (int(rng.integers(length - side + 1)) for length in picture.shape[-2:])
    return top, left


def corners_near(interest: Tensor, side: int, count: int, rng: np.random.Generator) -> list[list[int]]:
    """Return the top and left of crops around pixels that are drawn in proportion to `interest`, [H, W]."""
    weights = interest.flatten().double().numpy() + 1e-6
    centres = np.stack(divmod(rng.choice(len(weights), count, p=weights / weights.sum()), interest.shape[1]), 1)
    return (centres - side // 2).clip(0, np.subtract(interest.shape, side)).tolist()


def corner_near(interest: Tensor, side: int, rng: np.random.Generator) -> tuple[int, int]:
    top, left = corners_near(interest, side, 1, rng)[0]
    return top, left


def crop(picture: Tensor, top: int, left: int, side: int) -> Tensor:
    return picture[..., top : top + side, left : left + side]


def random_example(draw: Draw, rng: np.random.Generator) -> tuple[Tensor, Tensor, Lens, Tensor]:
    sample = draw()
    index = int(rng.integers(len(sample.meta.lenses)))
    return sample.image, sample.disparity, sample.meta.lenses[index], sample.bokeh(index)


def at_least(picture: Tensor, side: int) -> Tensor:
    lacking = side - min(picture.shape[-2:])
    return pad_to_multiple(picture, 1, (lacking + 1) // 2) if lacking > 0 else picture


def inner(picture: Tensor, border: int) -> Tensor:
    """Cut a border off a crop. The truth there depends on what the crop leaves out, so it is not scored."""
    return picture[..., border:-border, border:-border]
