"""How the inpainter learns: on the holes that MPIB cuts, from the layers that they truly hide."""

from typing import Any, ClassVar

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor, nn

from bokehbench.formats.samples import Sample
from bokehbench.mpib import lama
from bokehbench.mpib.backgrounds import find_holes
from bokehbench.networks.layers import pad_to_multiple
from bokehbench.networks.task import Draw, Schedule, Symmetry, Task
from bokehbench.optics.corruption import augment_disparity
from bokehbench.optics.surfaces import find_surfaces

_BLUR = 40.0  # the test sets' largest, at the size where the inpainter runs
_FADE_PX = 6.0


def hidden_parts(layers: list[Tensor]) -> list[tuple[Tensor, Tensor, Tensor]]:
    """Return the colour, shown part and weight of each RGBA layer that shows and is behind another, front first.

    The weight fades with distance from the edge that hides the layer, as what a lens sees of it does. It covers the
    side that shows too: a hole is wider than what is hidden, and a fill that is free there draws an outline.
    """
    parts, clear = [], 1 - layers[0][3]
    for rgba in layers[1:]:
        shows, hidden = rgba[3] * clear > 0.5, rgba[3] * (1 - clear) > 0.5
        if shows.any() and hidden.any():
            distance = np.maximum(*(ndimage.distance_transform_edt(~side.numpy()) for side in (shows, hidden)))
            parts.append((rgba[:3], shows, rgba[3] * (-torch.from_numpy(distance).float() / _FADE_PX).exp()))
        clear = clear * (1 - rgba[3])
    return parts


def _examples(sample: Sample, rng: np.random.Generator) -> list[Tensor]:
    """Return two examples of [8, H, W]: the image, a hole, the truth in it, and how much each pixel counts.

    One has the hole of a single background, and the other one of the holes of three.
    """
    surfaces = find_surfaces(augment_disparity(sample.disparity, rng, 0.15).numpy())
    parts, examples = hidden_parts(sample.layers()), []
    for levels in (1, 3):
        holes, cuts, _ = find_holes(surfaces, _BLUR, levels)
        places = [int(np.searchsorted(cuts, float(sample.disparity[shows].median()))) for _, shows, _ in parts]
        level = int(rng.choice(places or [0]))
        hole = torch.from_numpy(holes[level])[None].float()
        truth, counts = torch.zeros_like(sample.image), torch.zeros_like(hole)
        for (colour, _, weight), place in zip(parts, places):
            if place == level:
                truth, counts = truth + weight * colour, counts + weight
        stack = torch.cat([sample.image, hole, truth / counts.clamp(min=1e-12), counts * hole])
        examples.append(pad_to_multiple(Symmetry.random(rng)(stack, (0, 4)), 8))
    return examples


class InpainterTask(Task):
    schedules: ClassVar = {
        "paper": Schedule("train", steps=1_000_000, batch=30, rate=1e-3, muon=False),
        "compact": Schedule("train-compact", steps=4800, batch=4, rate=2e-3, muon=True, weight_decay=0.02),
    }
    differences = (
        "LaMa's design at width 8 with 3 blocks instead of 64 and 9. It predicts a change to the classical fill, and "
        "learns on MPIB's own occlusion masks with a squared-error loss alone, which counts most near the edge that "
        "hides a layer: no adversarial or perceptual loss."
    )

    def needs_layers(self) -> bool:
        return True

    def build(self) -> nn.Module:
        return lama.build(self.preset)

    def batch(self, draw: Draw, size: int, rng: np.random.Generator) -> Tensor:
        return torch.stack([example for _ in range(0, size, 2) for example in _examples(draw(), rng)][:size])

    def loss(self, model: Any, batch: Tensor) -> tuple[Tensor, Tensor]:
        image, hole, truth, counts = batch.split([3, 1, 3, 1], 1)
        squares = (model(image, hole) - truth).square().mean(1, keepdim=True)
        errors = (squares * counts).sum((1, 2, 3)) / (counts.sum((1, 2, 3)) + 1) + 1e-5
        return errors.sqrt().mean(), errors.detach().log().mean().exp()
