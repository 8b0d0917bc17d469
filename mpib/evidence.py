"""Everything that is known about a scene before MPI-Net and AUP-Net run."""

from dataclasses import dataclass

import torch
from torch import Tensor

from bokehbench.mpib.analytic import Layering, zone_of
from bokehbench.mpib.backgrounds import Backgrounds
from bokehbench.optics.surfaces import Surfaces

GUIDE_CHANNELS, CUE_CHANNELS = 5, 4
ALPHA, WEIGHT, ZONE, OFFSET = range(CUE_CHANNELS)


@dataclass(frozen=True)
class Evidence:
    """`guide` is [5, H, W]: the image, its disparity, and how far the image is from the background behind it.

    The networks of the `paper` preset read only the first four, and of a plane's cues only its zone mask.
    """

    guide: Tensor
    layering: Layering
    backgrounds: Backgrounds
    blur: float
    zones: Tensor

    @classmethod
    def gather(
        cls,
        image: Tensor,
        disparity: Tensor,
        surfaces: Surfaces,
        backgrounds: Backgrounds,
        blur: float,
        planes: int,
        every_plane: bool,
    ) -> "Evidence":
        mismatch = (image - backgrounds.behind(surfaces)).abs_().sum(0, keepdim=True).clamp_(max=1).sqrt_()
        layering = Layering.of(surfaces, backgrounds.occluded, planes, list(range(planes)) if every_plane else None)
        zones = torch.from_numpy(zone_of(disparity.cpu().numpy(), planes)).to(image.device)
        return cls(torch.cat([image, disparity[None], mismatch]), layering, backgrounds, blur, zones)

    def centre(self, position: int) -> float:
        """Return the disparity of the plane at this place among the used ones."""
        return (self.layering.used[position] + 0.5) / self.layering.planes

    def background(self, position: int) -> Tensor:
        return self.backgrounds.images[self.backgrounds.level(self.layering.used[position], self.layering.planes)]

    def cues(self, position: int) -> Tensor:
        """Stack the plane's analytic alpha and weight, its zone mask, and each pixel's offset from it, [4, H, W]."""
        alpha, weight = (part.to(self.guide.device) for part in self.layering.plane(position, self.blur))
        offset = (self.guide[3] - self.centre(position)).mul_(3).clamp_(-1, 1)
        return torch.stack([alpha, weight, (self.zones == self.layering.used[position]).float(), offset])
