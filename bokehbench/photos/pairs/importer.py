"""From real pairs to shards: each scene gets a map, and each target a lens, a band and a highlight region."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import torch
from torch import Tensor

from bokehbench import images
from bokehbench.base.devices import pick_device
from bokehbench.base.hashes import digest, sha256
from bokehbench.base.parallel import Execution
from bokehbench.base.progress import progress
from bokehbench.catalogue import DEPTH_MODEL
from bokehbench.errors import BokehError, quietly
from bokehbench.formats.shards import MANIFEST, Manifest, Meta, Sample, pack
from bokehbench.generator.writer import write_dataset
from bokehbench.images.stems import Stems
from bokehbench.lens import Lens
from bokehbench.optics.band import boundary_band, soft_edges
from bokehbench.optics.focus import focus_point
from bokehbench.optics.highlights import clipped_reach, with_rim
from bokehbench.photos import depth
from bokehbench.photos.pairs import sheet
from bokehbench.photos.pairs.fitting import CLIPPED_LEVEL, GAMMA, TargetFit, fit_targets
from bokehbench.photos.pairs.layouts import PairedScene, PairedSet
from bokehbench.regions import BAND, HIGHLIGHTS

IMPORTER_VERSION = 1
_MOST_CROPPED_PX = 8
_LEAST_SIDE = 32


@dataclass(frozen=True)
class ImportOptions:
    size: int | None = None
    disparity: Path | None = None
    masks: Path | None = None
    depth_model: str = DEPTH_MODEL
    distance: bool = False
    as_shot: bool = False

    def flags(self) -> list[str]:
        model = self.depth_model != DEPTH_MODEL and self.depth_model
        values = {"--size": self.size, "--disparity": self.disparity, "--masks": self.masks, "--depth-model": model}
        words = [word for flag, value in values.items() if value for word in (flag, str(value))]
        return words + [flag for flag, is_set in (("--depth", self.distance), ("--as-shot", self.as_shot)) if is_set]


@dataclass(frozen=True)
class _Converter:
    scenes: Sequence[PairedScene]
    masks: Sequence[Path | None]
    source: depth.DepthSource
    options: ImportOptions
    out: Path
    device: str

    def check(self, index: int) -> None:
        """Everything that can be wrong with a scene's files."""
        whole, _, _ = self._read(index)
        self._mask(index, whole)
        if isinstance(self.source, depth.MapFolder):
            self.source(whole, self.scenes[index].names, torch.device("cpu"))

    def _read(self, index: int) -> tuple[Tensor, Tensor, list[Tensor]]:
        """The whole photo; then it and its targets, cropped to the size that they share."""
        scene = self.scenes[index]
        photo, targets = images.read_photo(scene.photo), [images.read_photo(target.path) for target in scene.targets]
        if min(photo.shape[1:]) < _LEAST_SIDE:
            raise BokehError(f"{scene.photo} is {_size(photo)}; give photos of at least {_LEAST_SIDE} px a side.")
        for target, picture in zip(scene.targets, targets):
            if max(abs(ours - theirs) for ours, theirs in zip(photo.shape, picture.shape)) > _MOST_CROPPED_PX:
                sizes = f"{target.path} is {_size(picture)}, and its photo {scene.photo.name} is {_size(photo)}"
                raise BokehError(f"{sizes}; align the two and save them at one size, or move both away.")
        height, width = (min(picture.shape[axis] for picture in (photo, *targets)) for axis in (1, 2))
        return photo, photo[:, :height, :width], [picture[:, :height, :width] for picture in targets]

    def _mask(self, index: int, whole: Tensor) -> Tensor | None:
        if (path := self.masks[index]) is None:
            return None
        stored = images.from_array(images.read_pixels(path).samples)
        values = stored[3] if len(stored) == 4 and stored[3].min() < 1 else stored[:3].amax(0)
        mask = images.fit_disparity(values, (whole.shape[1], whole.shape[2]), path) > values.max() / 2
        if not mask.any():
            raise BokehError(f"{path}: marks nothing; paint the subject, or one point of it, white.")
        return mask

    def __call__(self, index: int) -> Sample:
        scene, (whole, photo, targets) = self.scenes[index], self._read(index)
        disparity = depth.stretched(self.source(whole, scene.names, pick_device(self.device)))
        mask = self._mask(index, whole)
        focus = None if mask is None else round(float(disparity[mask].median()), 6)
        disparity = disparity[: photo.shape[1], : photo.shape[2]].contiguous()
        fits = fit_targets(photo, disparity, targets, [target.f_number for target in scene.targets], focus)
        if not self.options.as_shot:
            targets = list(map(_matched, targets, fits))
        scale = min(1.0, (self.options.size or max(disparity.shape)) / max(disparity.shape))
        if scale < 1:
            shape = images.shape_at((photo.shape[1], photo.shape[2]), self.options.size or 0)
            photo, *targets = (images.shrink_picture(picture, shape, GAMMA) for picture in (photo, *targets))
            disparity = images.shrink(disparity[None], shape)[0].clamp(0, 1)
        point = _focus_point(disparity, fits[0].lens.focus, mask)
        lenses = [replace(fit.lens, blur=round(fit.lens.blur * scale, 3), focus_point=point) for fit in fits]

        pairs = map(_report, (target.path for target in scene.targets), lenses, fits)
        widest = max(fits, key=lambda fit: fit.lens.blur)
        sheet.save_scene(self.out, index, sheet.SceneReport(pairs=tuple(pairs)), photo, disparity, point, widest)
        meta = Meta(lenses=tuple(lenses), focus_layers=(-1,) * len(lenses), planes=(), assets=scene.names[:1])
        edges, clipped = soft_edges(disparity), photo.amax(0) > (CLIPPED_LEVEL - 0.5) / 255
        truths = ((target, boundary_band(edges, disparity, lens)) for target, lens in zip(targets, lenses))
        highlights = (with_rim(clipped_reach(clipped, disparity, lens)).numpy() for lens in lenses)
        return pack(index, meta, photo, disparity, [], truths, highlights=highlights)


def _matched(target: Tensor, fit: TargetFit) -> Tensor:
    return (fit.shift(target) * torch.tensor(fit.gain)[:, None, None] ** (1 / GAMMA)).clamp(max=1)


def _size(picture: Tensor) -> str:
    return f"{picture.shape[2]} x {picture.shape[1]}"


def _focus_point(disparity: Tensor, focus: float, mask: Tensor | None) -> tuple[int, int]:
    """Inside the mask, if there is one."""
    if mask is not None:
        inside = images.shrink(mask.float()[None], (disparity.shape[0], disparity.shape[1]))[0] > 0
        disparity = torch.where(inside, disparity, focus + 0.1 + (disparity - focus).abs())
    return focus_point(disparity, focus)


def _report(path: Path, lens: Lens, fit: TargetFit) -> sheet.PairReport:
    return sheet.PairReport(
        file=path.name,
        f_number=lens.f_number,
        blur=lens.blur,
        focus=lens.focus,
        gain=fit.gain,
        shift=(fit.shift.x, fit.shift.y),
        misfit=round(fit.misfit, 3),
        fits_badly=fit.shift.at_limit or fit.misfit > sheet.MOST_MISFIT,
    )


def import_pairs(
    found: PairedSet, command: Sequence[str], out: Path, options: ImportOptions, execution: Execution
) -> Manifest:
    """`command` is what follows `bokehbench import`, less the options. A rerun makes only what is missing."""
    scenes, execution = found.scenes, execution.resolved()
    names = [scene.names for scene in scenes]
    source = depth.depth_source(options.disparity, options.depth_model, options.distance)
    source.check(names)
    masks = Stems.under(options.masks).require(names, "mask") if options.masks else [None] * len(scenes)
    converter = _Converter(scenes, masks, source, options, out.absolute(), execution.device)
    plan = _plan(found, converter, shlex.join(["bokehbench", "import", *command, *options.flags(), "--out", "DIR"]))
    if not (out / MANIFEST).is_file():
        _check(converter)
    try:
        manifest = write_dataset(out, plan, [(found.name, found.credit)], converter, 1, execution)
    finally:
        depth.forget_model()
    sheet.write_report(out, len(scenes))
    return manifest


def _check(converter: _Converter) -> None:
    """Mending a file gives the set another id, so every fault is named before any work."""
    faults, count = [], len(converter.scenes)
    for index in progress(iter(range(count)), count, "checking files"):
        try:
            with quietly():
                converter.check(index)
        except BokehError as error:
            faults.append(str(error))
    if faults:
        raise BokehError("\n".join(faults))


def _plan(found: PairedSet, converter: _Converter, repair: str) -> Manifest:
    """The id hashes the files and the options, and never a fitted number: those differ between devices."""
    options, counts, hashes = converter.options, [len(scene.targets) for scene in found.scenes], []
    for scene, mask in progress(zip(found.scenes, converter.masks), len(counts), "hashing"):
        targets = [(sha256(target.path), target.f_number) for target in scene.targets]
        hashes.append((scene.names[0], sha256(scene.photo), targets, mask and sha256(mask)))
    content, label = digest(hashes), converter.source.label
    recipe = {"imported": found.name, "depth": label, "as_shot": options.as_shot, "masks": bool(options.masks)}
    recipe |= {"size": options.size} if options.size else {}
    fitted = "Each pair's blur was fitted to its target" + (
        ", with the focus from a subject mask." if options.masks else ", and so was the focus."
    )
    if not options.as_shot:
        fitted += " Each target's exposure and position were matched to its photo."
    maps = f"the maps in {label}" if options.disparity else label
    # A folder's name is no part of what its maps are.
    identity = recipe | {"depth": label.rpartition("@")[2]}
    return Manifest(
        name=found.name,
        dataset_id=digest(identity, content, IMPORTER_VERSION),
        recipe=recipe,
        generator_version=IMPORTER_VERSION,
        assets=content,
        split=found.split,
        scenes=len(counts),
        lenses=max(counts),
        lens_counts=tuple(counts) if min(counts) < max(counts) else (),
        repair=repair,
        regions=(BAND.name, HIGHLIGHTS.name),
        rank_by="psnr",
        fitted=f"Real pairs, with depth from {maps}. {fitted}",
    )
