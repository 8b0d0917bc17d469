"""The sky and the far hills, made by rule as one picture behind everything."""

import math

import numpy as np
from scipy import ndimage

from bokehbench.generator.lights.stage import Stage
from bokehbench.generator.solid.scene import Surface, rectangle
from bokehbench.protocol.frame import Frame

DAYLIGHT = 1.5, 8.0  # the bounds of the day sky's brightest channel, in whites


def _noise(shape: tuple[int, ...], cells: tuple[float, ...], octaves: int, rng: np.random.Generator) -> np.ndarray:
    """Return smooth noise with a deviation near 1. The coarsest octave has `cells` along each axis."""
    total = np.zeros(shape)
    for octave in range(octaves):
        coarse = rng.standard_normal([math.ceil(count * 2**octave) + 1 for count in cells])
        total += 0.55**octave * ndimage.zoom(coarse, np.divide(shape, coarse.shape), order=2, mode="nearest")
    return total


def sky_surface(stage: Stage, frame: Frame, rng: np.random.Generator) -> tuple[Surface, int]:
    """Return the sky's picture, and the row of the frame from which it is no longer brighter than white."""
    camera, margin = stage.camera, stage.margin
    bottom, horizon = camera.floor_row(camera.backdrop) + margin.y, camera.floor_row(0)
    height = math.ceil((bottom + margin.y) * frame.height) + 2
    width = math.ceil((1 + 2 * margin.x) * frame.width) + 2
    above = horizon - np.linspace(-margin.y, bottom, height)[:, None]  # the horizon, as a share of the frame's height
    clouds = ndimage.zoom(_noise((64, 128), (5, 3), 4, rng), (height / 64, width / 128), order=1)
    clouds = (0.5 + 0.45 * clouds + rng.normal(0, 0.2)).clip(0, 1)[..., None]
    low = np.exp(-above.clip(min=0) / 0.16)[..., None]
    light = _night(low, clouds, rng) if stage.night else _day(low, clouds, rng)
    haze = light[min(height - 1, round((horizon + margin.y) * frame.height))].mean(0).clip(max=1)
    for rise, cells, octaves, colour in (
        (0.06, 3, 4, haze * (0.3, 0.38, 0.5)),
        (0.03, 9, 6, haze * (0.07, 0.12, 0.08)),
    ):
        outline = rise * (1 + 0.4 * _noise((width,), (cells,), octaves, rng))
        cover = ((outline - above) * frame.height + 0.5).clip(0, 1)[..., None]
        light += (colour - light) * cover
    texture = np.dstack([light, np.ones((height, width))]).astype(np.float32)
    bright = np.flatnonzero(texture.max((1, 2)) > 1)
    rows = math.ceil(bright[-1] + 2 - margin.y * frame.height) if len(bright) else 0
    return rectangle(camera.wall(margin), texture), rows


def _day(low: np.ndarray, clouds: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    level = math.exp(rng.uniform(math.log(1.5), math.log(5.5)))
    blue = np.array([0.36, 0.58, 1.0]) + np.array([0.4, 0.28, 0.0]) * low
    white = np.array([1.0, rng.uniform(0.92, 1), rng.uniform(0.8, 1)]) * 1.45
    light = level * (blue + (white - blue) * clouds**2)
    brightest = light.max(2, keepdims=True)
    return light * brightest.clip(*DAYLIGHT) / brightest


def _night(low: np.ndarray, clouds: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw a sky between the blue hour and full dark, at times with the last of the sunset."""
    level = math.exp(rng.uniform(math.log(0.015), math.log(0.16)))
    afterglow = np.array([1.5, 0.5, 0.05]) * rng.uniform(-0.6, 1.2, 1).clip(min=0)
    return level * (np.array([0.12, 0.26, 0.9]) * (0.45 + 0.9 * low) + afterglow * low**2) * (1.15 - 0.5 * clouds)
