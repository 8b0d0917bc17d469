"""A lens as a linear map from a scene's points to its picture, with occlusion.

The points lie in slices of disparity. Each slice shows through the share of the aperture that the nearer ones leave
open. A last slice holds what is hidden behind the outlines, since a lens sees around them. The frame is padded, so
the points just outside it are unknowns too.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import ndimage

from bokehbench.baselines.sharpen.discs import RUNGS_A_PX, Discs, Points, collect, discs_up_to, spread
from bokehbench.protocol.aperture import reach
from bokehbench.protocol.lens import Lens

_SLICE_PX = 1.5  # of blur radius. Within a slice nothing hides anything
_FAR_WEIGHT = 30  # by e to this power a pixel at disparity 0 outweighs one at 1, as a guess of what is hidden


@dataclass(frozen=True)
class Slice:
    points: Points
    numbers: slice  # of its points among all
    shown: np.ndarray  # [H, W]: the weight of its discs in the picture


@dataclass(frozen=True)
class Defocus:
    discs: Discs
    slices: list[Slice]  # from front to back
    frame: tuple[slice, slice]  # of the picture, in the padded one
    pixels: np.ndarray  # of every point
    visible: int  # the points before this number are the ones that a pinhole sees
    start: np.ndarray  # [N, 4]: a first guess of each point's light
    own_share: np.ndarray  # [H, W]: how much of each pixel of the picture is its own point. 1 where it is sharp

    @classmethod
    def of(cls, light: np.ndarray, disparity: np.ndarray, lens: Lens) -> Self:
        """Build the blur of a picture whose light is [H, W, 4]. The last channel is unused."""
        last_rung = round(RUNGS_A_PX * lens.blur * float(np.abs(disparity - lens.focus).max())) + 1
        discs = discs_up_to(last_rung, lens.aperture)
        extent_px = discs.extent_px
        margin = 2 * extent_px + 2
        frame = np.s_[margin:-margin, margin:-margin]
        light = np.pad(light, ((margin, margin), (margin, margin), (0, 0)), "edge")
        disparity = np.pad(disparity, margin, "edge")
        in_reach = np.pad(np.ones(np.subtract(disparity.shape, 2 * extent_px + 4), bool), extent_px + 2)

        hidden_light, hidden_disparity = _behind(light, disparity, lens.blur * reach(lens.aperture))
        seen = np.flatnonzero(in_reach)
        levels = (lens.blur * (disparity.max() - disparity.ravel()[seen]) / _SLICE_PX).astype(np.int16)
        seen = seen[np.argsort(levels, kind="stable")]
        hidden = np.flatnonzero(in_reach & (lens.blur * (disparity - hidden_disparity) > _SLICE_PX))
        pixels = np.concatenate([seen, hidden])
        depths = np.concatenate([disparity.ravel()[seen], hidden_disparity.ravel()[hidden]])
        rungs = np.rint(RUNGS_A_PX * lens.blur * np.abs(depths - lens.focus)).astype(np.int64).clip(max=last_rung)
        rungs[depths > lens.focus] += last_rung + 1  # before the focus, the shape is turned over
        slices = _slices(Points(pixels, rungs), [*np.bincount(levels), len(hidden)], discs, disparity.shape)

        own_share = np.zeros(disparity.size, np.float32)
        for one in slices:
            if one.numbers.start < len(seen):
                own_share[one.points.pixels] = one.shown.ravel()[one.points.pixels] * discs.centres[one.points.rungs]
        return cls(
            discs=discs,
            slices=slices,
            frame=frame,
            pixels=pixels,
            visible=len(seen),
            start=np.concatenate([light.reshape(-1, 4)[seen], hidden_light.reshape(-1, 4)[hidden]]),
            own_share=own_share.reshape(disparity.shape)[frame],
        )

    def blank(self) -> np.ndarray:
        """Return a black padded picture."""
        return np.zeros((*self.slices[0].shown.shape, 4), np.float32)

    def blur(self, values: np.ndarray) -> np.ndarray:
        """Return the padded picture that the lens takes of points with this light."""
        picture = self.blank()
        scratch = self.blank()
        for one in self.slices:
            spread(values[one.numbers], one.points, self.discs, one.shown, scratch, picture)
        return picture

    def adjoint(self, picture: np.ndarray) -> np.ndarray:
        values = np.empty_like(self.start)
        scratch = self.blank()
        for one in self.slices:
            collect(picture, one.points, self.discs, one.shown, scratch, values[one.numbers])
        return values

    def pinhole(self, values: np.ndarray) -> np.ndarray:
        """Return the sharp picture of these points, [H, W, 4]."""
        picture = self.blank()
        picture.reshape(-1, 4)[self.pixels[: self.visible]] = values[: self.visible]
        return picture[self.frame]


def _behind(light: np.ndarray, disparity: np.ndarray, blur: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the light and the disparity of the farthest things near each pixel."""
    window = 2 * math.ceil(blur * float(np.ptp(disparity))) + 1
    weights = np.exp(-_FAR_WEIGHT * (disparity - disparity.min()), dtype=np.float64)[..., None]
    values = np.dstack([light[..., :3], disparity, np.ones_like(disparity)]) * weights
    box = np.ones(window)  # a running sum would lose the small weights beside the large
    sums = ndimage.convolve1d(ndimage.convolve1d(values, box, 0), box, 1)
    means = (sums[..., :4] / sums[..., 4:]).astype(np.float32)
    return means, means[..., 3]


def _slices(points: Points, counts: list[int], discs: Discs, shape: tuple[int, ...]) -> list[Slice]:
    slices = []
    everywhere = np.ones(shape, np.float32)
    still_open = everywhere.copy()
    scratch = np.zeros((*shape, 4), np.float32)
    for count, stop in zip(counts, np.cumsum(counts)):
        if not count:
            continue
        numbers = slice(stop - count, stop)
        own = Points(points.pixels[numbers], points.rungs[numbers])
        covered = np.zeros_like(scratch)
        spread(np.ones((count, 4), np.float32), own, discs, everywhere, scratch, covered)
        cover = covered[..., 0].clip(min=0)
        shown = np.minimum(1, still_open / (cover + 1e-6))
        still_open = (still_open - shown * cover).clip(min=0)
        slices.append(Slice(own, numbers, shown))
    for one in slices:
        np.divide(one.shown, (1 - still_open).clip(min=1e-3), out=one.shown)
    return slices
