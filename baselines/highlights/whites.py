"""Made pictures of things that are white and give off no light, such as paper, backdrops and signs.

They teach the network that white with no glow around it has lost nothing. Pictures are [H, W, 3] and encoded.
"""

import string
from functools import cache

import numpy as np
from PIL import Image, ImageDraw, ImageFilter, ImageFont

from bokehbench.baselines.highlights import camera
from bokehbench.baselines.highlights.camera import log_uniform
from bokehbench.baselines.highlights.network import GAMMA

_LETTERS = list(3 * string.ascii_lowercase + string.ascii_uppercase + string.digits + 16 * " " + ".,-")
_font = cache(ImageFont.load_default)


def white_thing(picture: np.ndarray, near: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return a photo of a white sheet, and its light. The part of `picture` that `near` covers may stand before it."""
    side, is_lit = len(picture), rng.random() < 0.4
    paper = _shading(side, rng) if is_lit else np.ones(3) * rng.choice([1, 1, rng.uniform(0.9, 1)])
    ink = rng.uniform(0, 0.6) ** 2 + (rng.uniform(0, 0.5, 3) if rng.random() < 0.3 else 0)
    marks = _marks(side, rng) if rng.random() < 0.8 else np.zeros((side, side, 1))
    if rng.random() < 0.15:  # white letters on a dark sign
        marks = 1 - marks
    gamma = rng.choice([1, GAMMA])  # a program mixes encoded colours, and a camera mixes light
    mixed = paper**gamma + marks * (ink**gamma - paper**gamma)
    if rng.random() < 0.6:
        mixed += _softened(Image.fromarray(near).convert("L"), rng) * (picture**gamma - mixed)
    light = (mixed.clip(min=0) ** (GAMMA / gamma)).astype(np.float32)
    return camera.real_photo(light, rng) if is_lit else camera.ideal_photo(light), light


def _shading(side: int, rng: np.random.Generator) -> np.ndarray:
    """Return paper that is lit unevenly, and exposed to about white."""
    rows, columns = np.ogrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
    slope = rng.normal(0, 0.02) * rows + rng.normal(0, 0.02) * columns
    return (rng.uniform(0.98, 1.2) + slope)[..., None] * rng.normal(1, 0.01, 3)


def _marks(side: int, rng: np.random.Generator) -> np.ndarray:
    """Return how much of each pixel is covered by lines of text, strokes and filled shapes."""
    turned = rng.random() < 0.5
    wide = side * 3 // 2 if turned else side
    sheet = Image.new("L", (wide, wide))
    pen = ImageDraw.Draw(sheet)
    if rng.random() < 0.75:
        size = round(log_uniform(7, 72, rng))
        for top in range(-int(rng.integers(size)), wide, round(size * rng.uniform(1.1, 2.5))):
            text = "".join(rng.choice(_LETTERS, 2 * wide // size + 1))
            pen.text((rng.uniform(-size, side / 4), top), text, 255, _font(size))
    for _ in range(rng.choice([0, 0, 1, 3, 12])):
        points = rng.uniform(0, wide, 2) + rng.normal(0, log_uniform(4, side, rng), (4, 2))
        if rng.random() < 0.3:
            pen.polygon(points.ravel().tolist(), int(rng.integers(128, 256)))
        else:
            pen.line(points.ravel().tolist(), 255, int(rng.integers(1, 6)))
    if turned:
        sheet = sheet.rotate(rng.normal(0, 20), Image.Resampling.BICUBIC)
    margin = (wide - side) // 2
    return _softened(sheet.crop((margin, margin, margin + side, margin + side)), rng)


def _softened(cover: Image.Image, rng: np.random.Generator) -> np.ndarray:
    blur = ImageFilter.GaussianBlur(log_uniform(0.3, 1.5, rng) if rng.random() < 0.6 else 0)
    return np.asarray(cover.filter(blur))[..., None] / 255
