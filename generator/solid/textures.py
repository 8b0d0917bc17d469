"""Textures as RGBA pictures of a bounded size."""

import math

import numpy as np
from PIL import Image

from bokehbench.errors import BokehError
from bokehbench.images.decoded import MAX_PIXELS

_TEXTURE_PX = 1024


def is_opaque(rgba: Image.Image) -> bool:
    return rgba.getchannel("A").getextrema() == (255, 255)


def as_rgba(picture: Image.Image) -> Image.Image:
    if picture.width * picture.height > MAX_PIXELS:
        raise BokehError(f"has a texture over the limit of {MAX_PIXELS // 10**6} megapixels; shrink it")
    if picture.mode.startswith("I"):  # `convert` would turn 16-bit grey white
        picture = Image.fromarray((np.asarray(picture) >> 8).astype(np.uint8))
    return picture.convert("RGBA")


def shrunk(texture: Image.Image, factor: int) -> Image.Image:
    """Shrink each band apart, so that clear texels keep their colour for bilinear sampling to blend in."""
    size = max(1, texture.width // factor), max(1, texture.height // factor)
    return Image.merge("RGBA", [band.resize(size, Image.Resampling.BOX) for band in texture.split()])


def within_limit(rgba: Image.Image) -> Image.Image:
    return shrunk(rgba, math.ceil(max(rgba.size) / _TEXTURE_PX))
