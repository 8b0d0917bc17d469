"""From one scene's files to its sample: a map, and for each target a lens, a truth and its regions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from bokehbench import images
from bokehbench.base.devices import pick_device
from bokehbench.base.hashes import sha256
from bokehbench.base.names import as_text
from bokehbench.errors import BokehError
from bokehbench.formats.encoder import pack
from bokehbench.formats.example_sets import encoded
from bokehbench.formats.fits import WHOLE, Fit
from bokehbench.formats.samples import Meta, Sample
from bokehbench.optics.band import boundary_bands, soft_edges
from bokehbench.optics.focus import focus_point
from bokehbench.optics.highlights import clipped_reach, with_rim
from bokehbench.photos import depth
from bokehbench.photos.pairs import exact, reader
from bokehbench.photos.pairs.fitting import CLIPPED, SmallPhoto, TargetFit, fit_targets
from bokehbench.photos.pairs.layouts import PairedScene
from bokehbench.protocol.lens import GAMMA
from bokehbench.protocol.regions import BAND, HIGHLIGHTS, WELL_FITTED

MOST_MISFIT = 0.35


@dataclass(frozen=True)
class Converter:
    scenes: Sequence[PairedScene]
    hashes: Mapping[Path, str]  # of every file, as the set's id has them
    source: depth.DepthSource
    size: int | None
    as_shot: bool
    device: str

    def __call__(self, index: int) -> Sample:
        scene = self.scenes[index]
        shot = reader.read_photo(scene)
        targets = [reader.read_target(target, shot) for target in scene.targets]
        if scene.is_exact:
            disparity = exact.read_map(scene, shot, self.source.reading)
        else:
            disparity = depth.stretched(self.source(shot.image, scene.map, pick_device(self.device), shot.orientation))
        mask = reader.read_mask(scene, shot, self.source.reading)
        for path in scene.files:
            if sha256(path) != self.hashes[path]:
                raise BokehError(f"{path} was edited while this command ran; run it again.")
        if scene.is_exact:
            example = exact.as_example(scene, shot.image, disparity, targets, self.size)
            return encoded(example, index, (as_text(scene.names[0]),))
        return self._fitted(index, shot.image, disparity, targets, mask)

    def _fitted(
        self, index: int, photo: Tensor, disparity: Tensor, targets: list[Tensor], mask: Tensor | None
    ) -> Sample:
        scene = self.scenes[index]
        focus = None if mask is None else round(float(disparity[mask].median()), 6)
        _, height, width = np.min([picture.shape for picture in (photo, *targets)], 0).tolist()
        photo, disparity, *targets = (part[..., :height, :width].contiguous() for part in (photo, disparity, *targets))
        placements = [target.placement for target in scene.targets]
        f_numbers = [target.f_number for target in scene.targets]
        fits = fit_targets(SmallPhoto(photo, disparity), targets, placements, f_numbers, focus)
        records = [self._record(target.path, fit, (height, width)) for target, fit in zip(scene.targets, fits)]
        if not self.as_shot:
            targets = list(map(_matched, targets, fits))
        scale = min(1.0, (self.size or max(height, width)) / max(height, width))
        if scale < 1:
            shape = images.shape_at((height, width), self.size or 0)
            photo, *targets = (images.shrink_picture(picture, shape, GAMMA) for picture in (photo, *targets))
            disparity = images.shrink(disparity[None], shape)[0].clamp(0, 1)
        lenses = [
            replace(lens, blur=round(lens.blur * scale, 3), focus_point=_focus_point(disparity, lens.focus, mask))
            for lens in (fit.lens for fit in fits)
        ]
        meta = Meta(
            lenses=tuple(lenses),
            focus_layers=(-1,) * len(lenses),
            planes=(),
            assets=(as_text(scene.names[0]),),
            fits=tuple(records),
        )
        edges, clipped = soft_edges(disparity), photo.amax(0) > CLIPPED
        masks = {
            BAND: boundary_bands(edges, disparity, lenses),
            HIGHLIGHTS: (with_rim(clipped_reach(clipped, disparity, lens)) for lens in lenses),
            WELL_FITTED: (torch.full(disparity.shape, not record.fits_badly) for record in records),
        }
        return pack(index, meta, photo, disparity, targets, masks)

    def _record(self, path: Path, fit: TargetFit, shape: tuple[int, int]) -> Fit:
        shift, scale, degrees = fit.placement.undone(shape)
        white = [round(255 * min(1, gain) ** (1 / GAMMA)) / 255 for gain in fit.gain]
        return Fit.model_validate(
            {
                "file": as_text(path.name),
                "gain": fit.gain,
                "shift": (round(shift.real, 2), round(shift.imag, 2)),
                "scale": round(scale, 5),
                "degrees": round(degrees, 3),
                "misfit": round(fit.misfit, 3),
                "fits_badly": fit.misfit > MOST_MISFIT,
                "frame": WHOLE.frame if self.as_shot else fit.placement.frame(shape),
                "white": WHOLE.white if self.as_shot else white,
            }
        )


def _matched(target: Tensor, fit: TargetFit) -> Tensor:
    """Give a target the photo's place and exposure. White stays white, since its light was at least that much."""
    moved = torch.from_numpy(np.stack([fit.placement.moved(channel, cubic=True) for channel in target.numpy()]))
    is_white = moved.amin(0) > CLIPPED
    return (moved * torch.tensor(fit.gain)[:, None, None] ** (1 / GAMMA)).clamp_(0, 1).masked_fill_(is_white, 1)


def _focus_point(disparity: Tensor, focus: float, mask: Tensor | None) -> tuple[int, int]:
    """Return a pixel that is in focus. It lies inside the mask, if there is one."""
    if mask is not None:
        inside = images.shrink(mask.float()[None], (disparity.shape[0], disparity.shape[1]))[0] > 0
        disparity = torch.where(inside, disparity, focus + 0.1 + (disparity - focus).abs())
    return focus_point(disparity, focus)
