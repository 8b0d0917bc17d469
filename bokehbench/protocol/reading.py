"""What a user says of a depth map. Every command that takes one has these flags."""

from dataclasses import dataclass, fields
from typing import Literal

from bokehbench.errors import BokehError

EACH_READING = "--depth if it holds distances, --invert if it is relative depth with near at 0, or --as-disparity"


@dataclass(frozen=True)
class Reading:
    normalize: bool = False  # stretch the values to 0..1
    depth: bool = False  # take 1 / value, and stretch that
    invert: bool = False  # take 1 - value, last
    as_disparity: bool = False  # larger is nearer, whatever the map's name or range suggests
    map_is: Literal["upright", "stored"] | None = None  # beside a photo that its EXIF tag turns

    def __post_init__(self) -> None:
        if self.depth + self.invert + self.as_disparity > 1:
            raise BokehError("--depth, --invert and --as-disparity are three readings of a map; give one.")

    @property
    def says_which_way(self) -> bool:
        return self.depth or self.invert or self.as_disparity

    @property
    def flags(self) -> list[str]:
        switches = [f"--{one.name.replace('_', '-')}" for one in fields(self) if getattr(self, one.name) is True]
        return [*switches, "--map-is", self.map_is] if self.map_is else switches

    @property
    def suffix(self) -> str:
        """Return the text that these flags add to the name of a source of maps."""
        return ", inverted" if self.depth else ", reversed" if self.invert else ""


AS_IT_IS = Reading()
