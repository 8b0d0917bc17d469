"""The shape of a picture, and the one way in which users write it."""

import math
import re
from numbers import Integral
from typing import NamedTuple, Self

from bokehbench.errors import BokehError


class Frame(NamedTuple):
    """A width and a height, in px."""

    width: int
    height: int

    @classmethod
    def parse(cls, size: object) -> Self:
        """Read the side of a square, or text such as "1024x576".

        A pair of numbers is refused, because torch puts the height first and Pillow puts the width first.
        """
        text = str(size) if isinstance(size, str | Integral) else ""
        match = re.fullmatch(r"\s*(\d{1,9})\s*(?:[xX×]\s*(\d{1,9})\s*)?", text)
        if not match:
            raise BokehError(
                f'size is {size!r}; give the side of a square, such as 512, or width by height as text: "1024x576".'
            )
        return cls(int(match[1]), int(match[2] or match[1]))

    @property
    def spelled(self) -> int | str:
        """Return the size in the form that `parse` reads, and that recipes store."""
        return self.width if self.width == self.height else f"{self.width}x{self.height}"

    @property
    def shape(self) -> tuple[int, int]:
        """Return the height and then the width, as an array has them."""
        return self.height, self.width

    @property
    def side(self) -> float:
        """Return the side of a square of the same area.

        Objects and blurs are sized by it, so that they take the same share of a frame of any shape.
        """
        return math.sqrt(self.width * self.height)

    @property
    def extent(self) -> tuple[float, float]:
        """Return the width and the height, as multiples of `side`."""
        return self.width / self.side, self.height / self.side
