"""What every format's reader returns, and the limit that they all keep."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from bokehbench.errors import BokehError

MAX_PIXELS = 100_000_000
Wanted = Literal["colour", "disparity", "depth"]  # which to take from a file that holds several


@dataclass(frozen=True)
class Decoded:
    samples: np.ndarray  # [H, W, C]: grey, grey + alpha, RGB or RGBA
    format: str
    icc: bytes | None = None
    lossy: bool = False
    orientation: int = 1  # EXIF's, which has been applied
    premultiplied: bool = False  # by the format's own rule
    name: str = ""  # of the channel or array
    is_distance: bool = False  # by the format's own rule
    has_depth_beside: bool = False  # in a channel that was not read
    f_number: float | None = None  # EXIF's
    notes: tuple[str, ...] = ()  # what the user should know of how it was read


def check_size(*sides: int) -> None:
    if math.prod(sides) > MAX_PIXELS:
        size = " x ".join(map(str, sides))
        raise BokehError(f"{size} is over the limit of {MAX_PIXELS // 10**6} megapixels; shrink it.")
