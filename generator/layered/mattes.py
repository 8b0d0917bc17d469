"""Procedural mattes: blobs, leaves, fences and hair, drawn large and shrunk for soft edges."""

import math

import numpy as np
from PIL import Image, ImageDraw

_OVERSAMPLE = 3
KINDS = ("blob", "leaves", "fence", "hair")


def draw_matte(kind: str, size: int, rng: np.random.Generator) -> Image.Image:
    side = size * _OVERSAMPLE
    canvas = Image.new("L", (side, side))
    painter = {"blob": _blob, "leaves": _leaves, "fence": _fence, "hair": _hair}[kind]
    painter(ImageDraw.Draw(canvas), side, rng)
    return canvas.reduce(_OVERSAMPLE)


def _points(path: np.ndarray, side: int) -> list[float]:
    """Turn complex numbers around 0, with the frame's side as the unit, into a flat list of pixels' x and y."""
    return ((np.ascontiguousarray(path, complex).view(float) + 0.5) * side).tolist()


def _outline(rng: np.random.Generator, radius: float) -> np.ndarray:
    angle = np.linspace(0, 2 * math.pi, 240, endpoint=False)
    waves = [rng.uniform(0, 0.35) / n * np.cos(n * angle + rng.uniform(0, 2 * math.pi)) for n in range(2, 9)]
    profile = 1 + np.sum(waves, 0)
    return radius * profile / profile.max() * np.exp(1j * angle)


def _blob(draw: ImageDraw.ImageDraw, side: int, rng: np.random.Generator) -> None:
    draw.polygon(_points(_outline(rng, 0.49), side), fill=255)
    if rng.random() < 0.3:
        draw.polygon(_points(_outline(rng, 0.12) + complex(*rng.uniform(-0.1, 0.1, 2)), side), fill=0)


def _leaves(draw: ImageDraw.ImageDraw, side: int, rng: np.random.Generator) -> None:
    t = np.linspace(0, 1, 24)
    count = int(rng.integers(5, 10))
    for leaf in range(count):
        heading = np.exp(2j * math.pi * (leaf + rng.uniform(-0.3, 0.3)) / count) * rng.uniform(0.35, 0.49)
        half = 1j * rng.uniform(0.12, 0.24) * np.sin(math.pi * t)
        spine = 0.15 + 0.85 * t
        draw.polygon(_points(heading * np.concatenate([spine + half, (spine - half)[::-1]]), side), fill=255)
        draw.line(_points(heading * np.array([0, 0.5]), side), fill=255, width=max(1, side // 70))


def _fence(draw: ImageDraw.ImageDraw, side: int, rng: np.random.Generator) -> None:
    posts, rails = int(rng.integers(3, 7)), int(rng.integers(2, 4))
    width = max(1, round(side * rng.uniform(0.2, 0.45) / posts))
    for x in np.linspace(-0.42, 0.42, posts):
        draw.line(_points(x + np.array([-0.49j, 0.49j]), side), fill=255, width=width)
    for y in np.linspace(-0.3, 0.3, rails):
        draw.line(_points(1j * y + np.array([-0.49, 0.49]), side), fill=255, width=width)


def _hair(draw: ImageDraw.ImageDraw, side: int, rng: np.random.Generator) -> None:
    body, t = _outline(rng, 0.37), np.linspace(0, 1, 8)
    curl = rng.uniform(-0.25, 0.25)
    for root in rng.choice(body, 260):
        strand = root * (0.9 + rng.uniform(0.15, 0.42) * t) * np.exp(1j * (curl + rng.normal(0, 0.1)) * t**2)
        draw.line(_points(strand, side), fill=int(rng.integers(150, 256)), width=max(1, side // 250))
    draw.polygon(_points(body, side), fill=255)
