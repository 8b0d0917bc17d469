"""Lens settings, and the blur radius that they give (Peng et al. 2022, Eq. 1)."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from bokehbench.errors import BokehError, as_number
from bokehbench.protocol.aperture import ROUND, Aperture, reach, turned_over

if TYPE_CHECKING:
    from torch import Tensor

MAX_RADIUS_PX = 512
GAMMA = 2.2  # of a photograph. The test sets and the shipped networks were made with it.


@dataclass(frozen=True)
class Lens:
    """The settings of a thin lens. A point's blur radius in px is `blur * abs(disparity - focus)`.

    Args:
        blur: The blur radius in px of a point whose disparity differs from the focus by 1.
        focus: The disparity that is in focus, from 0 (far) to 1 (near).
        gamma: The power that turns a picture's colours into linear light, which is what a lens blurs.
        aperture: The shape of the bokeh balls.
        focus_point: A pixel (x, y) that is in focus. It is for methods that take no disparity.
        f_number: The f-number that gives this blur, or None if it is unknown. It is for those methods too.
        source: The lens that took the input picture, if that picture is blurred already.

    Example:
        >>> Lens(blur=40, focus=0.75).radius_px(torch.tensor([0.75, 0.25]))
        tensor([ 0., 20.])
    """

    blur: float
    focus: float
    gamma: float = GAMMA
    aperture: Aperture = ROUND
    focus_point: tuple[int, int] | None = field(default=None, compare=False)
    f_number: float | None = field(default=None, compare=False)
    source: Lens | None = None

    def __post_init__(self) -> None:
        for name in ("blur", "focus", "gamma"):
            object.__setattr__(self, name, as_number(name, getattr(self, name)))
            if not math.isfinite(getattr(self, name)):
                raise BokehError(f"{name} is {getattr(self, name)}; give a finite number.")
        if self.blur < 0:
            raise BokehError(f"blur is {self.blur:g}; give 0 or more.")
        if not 0.1 <= self.gamma <= 8:
            raise BokehError(f"gamma is {self.gamma:g}; give a value from 0.1 to 8 (photographs: 2.2).")
        if not isinstance(self.aperture, Aperture):
            raise BokehError(f"aperture is {self.aperture!r}; give a bokehbench.Aperture.")
        if self.f_number is not None and not 0 < as_number("f_number", self.f_number) < math.inf:
            raise BokehError(f"f_number is {self.f_number}; give a number above 0.")
        if not isinstance(self.source, Lens | None):
            raise BokehError(f"source is {self.source!r}; give a bokehbench.Lens.")

    def radius_px(self, disparity: Tensor) -> Tensor:
        """Return the blur radius in px at each disparity, in a tensor of the same shape. The limit is 512 px."""
        radius = self.blur * (disparity - self.focus).abs()
        check_radius(float(radius.max()) * reach(self.aperture))
        return radius


def ball_shape(lens: Lens, disparity: float) -> Aperture:
    """Return the shape into which a point at this disparity is spread."""
    return turned_over(lens.aperture) if disparity > lens.focus else lens.aperture


def check_radius(radius_px: float) -> None:
    if radius_px > MAX_RADIUS_PX:
        raise BokehError(
            f"the blur radius reaches {radius_px:.0f} px, over the limit of {MAX_RADIUS_PX} px; lower the blur."
        )
