"""MPIB from end to end: inpaint, build the planes once, then composite them for each lens."""

import math
from functools import cache
from pathlib import Path

from torch import Tensor

from bokehbench.aperture import reach
from bokehbench.base.progress import inner_progress
from bokehbench.errors import BokehError
from bokehbench.lens import Lens
from bokehbench.method import Render
from bokehbench.mpib import aup_net, mpi_net
from bokehbench.mpib.backgrounds import inpaint_backgrounds
from bokehbench.mpib.evidence import Evidence
from bokehbench.mpib.inpaint import classical, load_inpainter
from bokehbench.mpib.representation import Networks, analytic_maps, build_planes, plane_kernels
from bokehbench.networks.weights import load_network
from bokehbench.optics.planes import Planes, composite
from bokehbench.optics.surfaces import find_surfaces

_BLUR_PER_PX = 80 / 1024  # of the short side: the test sets' largest
_MOST_PLANES, _MOST_BACKGROUNDS = 256, 4


class Mpib:
    """The options are listed in docs/methods.md."""

    def __init__(
        self,
        weights: dict[str, Path],
        backgrounds: int,
        planes: int,
        inpainter: str,
        normalise: bool,
        analytic: bool,
        largest_blur: float,
    ) -> None:
        if not (1 <= planes <= _MOST_PLANES and 1 <= backgrounds <= _MOST_BACKGROUNDS and largest_blur >= 0):
            raise BokehError(
                f"mpib takes 1 to {_MOST_PLANES} planes, 1 to {_MOST_BACKGROUNDS} backgrounds, "
                "and a largest_blur of 0 or more."
            )
        if inpainter not in ("classical", "network"):
            raise BokehError(f"inpainter={inpainter}: give classical or network. --weights names a LaMa file.")
        self.backgrounds, self.planes, self.normalise, self.largest_blur = (
            backgrounds,
            planes,
            normalise,
            largest_blur,
        )
        self.inpaint = load_inpainter(weights["inpainter"]) if inpainter == "network" else classical
        self.networks = None if analytic else _load(weights)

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


def _load(weights: dict[str, Path]) -> Networks:
    first = load_network(weights["mpi-net"], "mpi-net", mpi_net.build)
    second = load_network(weights["aup-net"], "aup-net", aup_net.build)
    if first.corrects != second.corrects:
        raise BokehError(f"{weights['mpi-net']} and {weights['aup-net']} are of different presets; give a pair.")
    return Networks(first, second)
