"""The high-resolution MPI: each plane's alpha and blend weight, and from them its pixels."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from bokehbench.mpib.aup_net import AupNet
from bokehbench.mpib.evidence import ALPHA, WEIGHT, Evidence
from bokehbench.mpib.mpi_net import MpiNet, activate
from bokehbench.networks.layers import channels_last, enlarge, halve, pad_to_multiple
from bokehbench.optics.blur import soft_disc
from bokehbench.optics.planes import Planes, rgba_rows
from bokehbench.protocol.lens import Lens, ball_shape

LARGEST_BLUR_PX = 40  # at MPI-Net's resolution
_LARGEST_SHORT_SIDE = 512
_LEAST_ALPHA = 1 / 255

Maps = Iterator[tuple[Tensor, Tensor]]  # alpha and blend weight, [H, W] each, of the used planes from the back


def plane_kernels(centres: Iterable[float], planes: int, lens: Lens) -> list[np.ndarray]:
    """Return each plane's kernel.

    Its radius is that of the plane's side nearest to the focus, so the focused plane stays sharp.
    """
    return [
        soft_disc(round(lens.blur * max(0.0, abs(centre - lens.focus) - 0.5 / planes)), ball_shape(lens, centre))
        for centre in centres
    ]


def analytic_maps(evidence: Evidence) -> Maps:
    return (evidence.layering.plane(position, evidence.blur) for position in range(len(evidence.layering.used)))


def blend_weight(analytic: Tensor, output: Tensor, corrects: bool) -> Tensor:
    """Return MPI-Net's weight output, brought to the size of `analytic`, [P, 1, H, W]."""
    if corrects:
        return activate(analytic, enlarge(output, analytic), True)
    return enlarge(functional.max_pool2d(output.sigmoid(), 5, 1, 2), analytic)


def _pyramid(picture: Tensor, stages: int) -> list[Tensor]:
    """Halve a picture [C, H, W] this many times, and return batches of one, the smallest first."""
    levels = [channels_last(pad_to_multiple(picture[None], 2**stages))]
    for _ in range(stages):
        levels.append(halve(levels[-1]))
    return levels[::-1]


@dataclass(frozen=True)
class Networks:
    mpi_net: MpiNet
    aup_net: AupNet

    def maps(self, evidence: Evidence) -> Maps:
        (height, width), corrects = evidence.zones.shape, self.mpi_net.corrects
        shrink = max(2, evidence.blur / LARGEST_BLUR_PX, min(height, width) / _LARGEST_SHORT_SIDE)
        stages = math.ceil(math.log2(shrink))
        mpi_net, aup_net = self.mpi_net.to(evidence.guide.device), self.aup_net.to(evidence.guide.device)
        smallest, *guides = _pyramid(evidence.guide, stages)
        encoded, features = mpi_net.encode(smallest), [aup_net.encode(guide) for guide in guides]
        for position in range(len(evidence.layering.used)):
            cues = _pyramid(evidence.cues(position), stages)
            output, weight = mpi_net.decode(encoded, cues[0]).split(1, 1)
            if position == 0 and corrects:  # nothing lies behind the last plane, so it must stay whole
                alpha = cues[-1][:, ALPHA, None]
            else:
                alpha = activate(cues[0][:, ALPHA, None], output, corrects)
                for level, level_cues in zip(features, cues[1:]):
                    output = aup_net.on_edges(level, level_cues, alpha, enlarge(output, level))
                    alpha = activate(level_cues[:, ALPHA, None], output, corrects)
            weight = blend_weight(cues[-1][:, WEIGHT, None], weight, corrects)
            yield alpha[0, 0, :height, :width], weight[0, 0, :height, :width]


def build_planes(evidence: Evidence, maps: Iterable[tuple[Tensor, Tensor]]) -> Planes:
    """Colour each plane by Eq. 6, keeping only the pixels that have some alpha."""
    image = rgba_rows(evidence.guide[:3])
    backgrounds = {id(background): rgba_rows(background) for background in evidence.backgrounds.images}

    def planes() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for position, (alpha, weight) in enumerate(maps):
            alphas, weights = (part.cpu().numpy().ravel() for part in (alpha, weight))
            pixels = np.flatnonzero(alphas > (_LEAST_ALPHA if position else 0))
            ends = (rows.take(pixels, 0) for rows in (image, backgrounds[id(evidence.background(position))]))
            rgba = torch.lerp(*map(torch.from_numpy, (*ends, weights[pixels, None]))).numpy()
            rgba[:, 3] = alphas[pixels]
            yield pixels, rgba

    return Planes.from_pixels((evidence.zones.shape[0], evidence.zones.shape[1]), planes())
