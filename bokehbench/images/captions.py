"""The font in which sheets of pictures show users' file names."""

from functools import cache
from pathlib import Path

import matplotlib
from PIL import ImageFont


@cache
def font(size_px: int) -> ImageFont.FreeTypeFont:
    """Return matplotlib's DejaVu Sans. Pillow's own font has no accented, Greek or Cyrillic letters."""
    return ImageFont.truetype(Path(matplotlib.get_data_path(), "fonts/ttf/DejaVuSans.ttf"), size_px)
