"""How the layers of a clip move. Cut-outs slide, turn and come nearer, and the background pans."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from bokehbench import images
from bokehbench.generator.clips import Action, lands_in_frame, sway
from bokehbench.generator.layered.pictures import Crop, Placed
from bokehbench.generator.layered.scene import Layer, Scene
from bokehbench.generator.recipe_keys import Recipe

_SLIDE = 0.06, 0.16  # of a cut-out: shares of `Frame.side` in a second
_SPIN = 0.25  # the most radians in a second
_DRIFT = 0.15  # the most disparity in a second
_PAN = 0.02, 0.06  # of the background: shares of its width and height in a second


def layered_action(
    recipe: Recipe,
    still: Scene,
    cutouts: Sequence[Placed],
    background: Crop,
    centres: Sequence[tuple[float, float]],
    slacks: Sequence[float],
    rng: np.random.Generator,
) -> Action:
    """Set a still scene in motion.

    `centres` are the points of its layers that a lens focuses on, and `slacks` say how far each layer's disparity may
    change before it leaves its own part of the range.
    """
    frame = recipe.frame
    tracks: list[list[Placed] | list[Crop]] = []
    drifts = np.zeros((len(still.layers), recipe.frames))
    for number, cutout in enumerate(cutouts):
        progress = sway(recipe, rng)
        slide = frame.side * rng.uniform(*_SLIDE) * _heading(rng)
        spin = rng.uniform(-_SPIN, _SPIN)
        drifts[number] = rng.choice([-1, 1]) * min(_DRIFT, slacks[number] / max(progress.max(), 1e-9)) * progress
        tracks.append([cutout.moved(slide * s, spin * s, 1 + drift) for s, drift in zip(progress, drifts[number])])
    pans = np.outer(sway(recipe, rng), rng.uniform(*_PAN) * _heading(rng))
    tracks.append([background.panned(pan, np.abs(pans).max()) for pan in pans])

    def scene_at(t: int) -> Scene:
        return Scene(
            [
                replace(layer, rgba=images.from_array(track[t].rgba(frame)), disparity=layer.disparity + drift[t])
                for layer, track, drift in zip(still.layers, tracks, drifts)
            ]
        )

    def flow(t: int, scene: Scene, following: Scene, disparity: Tensor) -> tuple[Tensor, Tensor]:
        steps = [np.linalg.inv(track[t + 1].to_picture(frame)) @ track[t].to_picture(frame) for track in tracks]
        return _flow(np.array(steps), scene.layers, following.layers)

    targets = drifts.copy()
    at_rest = [*(cutout.to_picture(frame) for cutout in cutouts), background.to_picture(frame)]
    for target, layer, track, to_picture, centre in zip(targets, still.layers, tracks, at_rest, centres):
        in_picture = to_picture @ (*centre, 1)
        target += [layer.disparity_at(*np.linalg.solve(pose.to_picture(frame), in_picture)[:2]) for pose in track]
    return Action(targets.clip(0, 1), 0, scene_at, flow)


def _heading(rng: np.random.Generator) -> np.ndarray:
    angle = rng.uniform(0, 2 * math.pi)
    return np.array([math.cos(angle), math.sin(angle)])


def _flow(steps: np.ndarray, layers: Sequence[Layer], following: Sequence[Layer]) -> tuple[Tensor, Tensor]:
    """Return the flow.

    A pixel moves with the frontmost layer that is at least half opaque there. `steps` is `[layers, 3, 3]`.
    """
    front = np.argmax([layer.rgba[3].numpy() >= 0.5 for layer in layers], 0)
    rows, columns = np.indices(front.shape)
    x, y = (steps[front, axis, 0] * columns + steps[front, axis, 1] * rows + steps[front, axis, 2] for axis in (0, 1))
    alphas = [ndimage.map_coordinates(layer.rgba[3].numpy(), [y, x], order=1, mode="nearest") for layer in following]
    visible = lands_in_frame(x, y) & (np.argmax(np.greater_equal(alphas, 0.5), 0) == front)
    return torch.from_numpy(np.stack([x - columns, y - rows]).astype(np.float32)), torch.from_numpy(visible)
