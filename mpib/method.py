"""MPIB from end to end: inpaint, build the planes once, then composite them for each lens."""

import math
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from torch import Tensor

from bokehbench.base.progress import inner_progress
from bokehbench.errors import BokehError
from bokehbench.mpib import aup_net, mpi_net, presets
from bokehbench.mpib.backgrounds import inpaint_backgrounds
from bokehbench.mpib.evidence import Evidence
from bokehbench.mpib.inpaint import Inpainter, classical, load_inpainter, users_inpainter
from bokehbench.mpib.release import checkpoints
from bokehbench.mpib.release import networks as release
from bokehbench.mpib.release.method import Release
from bokehbench.mpib.representation import Networks, analytic_maps, build_planes, plane_kernels
from bokehbench.networks.weights import load_network, read_header
from bokehbench.optics.planes import Planes, composite
from bokehbench.optics.surfaces import find_surfaces
from bokehbench.protocol.aperture import reach
from bokehbench.protocol.lens import Lens
from bokehbench.protocol.method import Method, Render

_BLUR_PER_PX = 80 / 1024  # of the short side: the test sets' largest
_MOST_PLANES, _MOST_BACKGROUNDS = 256, 4


def build(
    weights: dict[str, Path],
    backgrounds: int,
    planes: int,
    inpainter: str | Inpainter,
    normalise: bool,
    analytic: bool,
    largest_blur: float,
) -> Method:
    """Build MPIB. The networks' files tell which design runs, and docs/methods.md lists the options."""
    if not (1 <= planes <= _MOST_PLANES and 1 <= backgrounds <= _MOST_BACKGROUNDS and largest_blur >= 0):
        raise BokehError(
            f"mpib takes 1 to {_MOST_PLANES} planes, 1 to {_MOST_BACKGROUNDS} backgrounds, "
            "and a largest_blur of 0 or more."
        )
    inpaint = _inpainter(inpainter, weights)
    if analytic:
        return Mpib(None, inpaint, backgrounds, planes, normalise, largest_blur)
    first, second = _networks(weights)
    if isinstance(first, mpi_net.MpiNet) and isinstance(second, aup_net.AupNet):
        return Mpib(Networks(first, second), inpaint, backgrounds, planes, normalise, largest_blur)
    if (planes, backgrounds, largest_blur) != (release.PLANES, 1, 0):
        raise BokehError(f"the authors' design has {release.PLANES} planes, one background and no largest_blur.")
    return Release(first, second, inpaint, normalise)


def _inpainter(choice: str | Inpainter, weights: dict[str, Path]) -> Inpainter:
    if callable(choice):
        return users_inpainter(choice)
    if choice == "classical":
        return classical
    if choice != "network":
        raise BokehError(
            f"inpainter={choice}: give classical, network or file.py:function. --weights names a LaMa file."
        )
    return (
        checkpoints.load_inpainter(weights["inpnet"]) if "inpnet" in weights else load_inpainter(weights["inpainter"])
    )


def _networks(weights: dict[str, Path]) -> tuple[Any, Any]:
    if "mpinet" in weights and "aupnet" in weights:
        return checkpoints.load_mpi_net(weights["mpinet"]), checkpoints.load_aup_net(weights["aupnet"])
    if "mpi-net" not in weights or "aup-net" not in weights:
        raise BokehError("the authors' mpinet and aupnet work only with each other; give both, or neither.")
    if read_header(weights["mpi-net"]).preset != read_header(weights["aup-net"]).preset:
        raise BokehError(f"{weights['mpi-net']} and {weights['aup-net']} are of different presets; give a pair.")
    return (
        load_network(weights["mpi-net"], "mpi-net", presets.build_mpi_net),
        load_network(weights["aup-net"], "aup-net", presets.build_aup_net),
    )


@dataclass(frozen=True)
class Mpib:
    networks: Networks | None
    inpaint: Inpainter
    backgrounds: int
    planes: int
    normalise: bool
    largest_blur: float

    def prepare(self, image: Tensor, disparity: Tensor) -> Render:
        stated = self.largest_blur or max(8.0, _BLUR_PER_PX * min(disparity.shape))

        @cache
        def represent(doublings: int) -> tuple[list[float], Planes]:
            return self._represent(image, disparity, stated * 2**doublings)

        def render(lens: Lens) -> Tensor:
            # The planes depend on the lens alone, never on which lenses came before it.
            centres, planes = represent(math.ceil(math.log2(max(1.0, lens.blur * reach(lens.aperture) / stated))))
            kernels = plane_kernels(centres, self.planes, lens)
            return composite(planes, kernels, lens.gamma, self.normalise, device=image.device)

        represent(0)
        return render

    def _represent(self, image: Tensor, disparity: Tensor, blur: float) -> tuple[list[float], Planes]:
        surfaces = find_surfaces(disparity.cpu().numpy())
        backgrounds = inpaint_backgrounds(image, surfaces, blur, self.backgrounds, self.inpaint)
        every_plane = self.networks is not None and not self.networks.mpi_net.corrects
        evidence = Evidence.gather(image, disparity, surfaces, backgrounds, blur, self.planes, every_plane)
        maps = self.networks.maps(evidence) if self.networks else analytic_maps(evidence)
        count = len(evidence.layering.used)
        return [evidence.centre(n) for n in range(count)], build_planes(evidence, inner_progress(maps, count, "planes"))
