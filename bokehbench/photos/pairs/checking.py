"""Checking every file before an import begins, and telling whether each target is a blurred shot of its photo."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from torch import Tensor

from bokehbench import images
from bokehbench.base.devices import CPU
from bokehbench.base.parallel import Execution
from bokehbench.base.sizing import GB, Cost
from bokehbench.errors import BokehError, log, quietly, some
from bokehbench.images.colour import Shot
from bokehbench.photos.depth import DepthSource
from bokehbench.photos.pairs import exact, reader
from bokehbench.photos.pairs.fitting import small_shape, structure_of
from bokehbench.photos.pairs.layouts import PairedScene, Target, count_pairs
from bokehbench.photos.pairs.placing import rough_placement

_OTHER_SCENE, _SHARPER = "shows another scene than its photo", "is sharper than its photo"
_LEAST_LIKENESS = 0.25
_MOST_DETAIL = 1.15  # times the photo's. Diffraction leaves a narrow aperture's picture a little softer
_LEAST_SHRUNK_SIDE = 16
_SECONDS_A_PAIR = 0.2


class Checked(NamedTuple):
    scenes: list[PairedScene]  # with each target roughly placed, and without the targets that are none
    pixels: list[int]  # of each of their photos


class _Verdict(NamedTuple):
    target: Target
    likeness: float
    fault: str  # why it is no target of this photo, if it is none


class _Finding(NamedTuple):
    verdicts: list[_Verdict]
    pixels: int = 0
    refusal: str = ""


def check(scenes: Sequence[PairedScene], source: DepthSource, size: int | None, execution: Execution) -> Checked:
    """Mending a file gives the set another id, so every fault is named at once."""
    cost = Cost(seconds=_SECONDS_A_PAIR * count_pairs(scenes) / len(scenes), memory=3 * GB)
    execution = replace(execution, device="cpu").sized(len(scenes), cost)
    by_index = dict(execution.run(_Checker(source, size), list(enumerate(scenes)), "checking files"))
    findings: list[_Finding] = [by_index[index] for index in range(len(scenes))]
    if refusals := [finding.refusal for finding in findings if finding.refusal]:
        raise BokehError("\n".join(refusals))
    faulty = [verdict for finding in findings for verdict in finding.verdicts if verdict.fault]
    sharper = [verdict.target.path for verdict in faulty if verdict.fault == _SHARPER]
    if 2 * len(sharper) > count_pairs(scenes):
        raise BokehError(f"{some(sharper, 2)}: most targets are sharper than their photos; are the two swapped?")
    for target, _, fault in faulty:
        if target.lens:  # a strong blur, or a sky full of bokeh balls, can look like either fault
            log.warning("%s looks as if it %s; it is kept, since the list gives its lens", target.path, fault)
        else:
            log.warning("%s %s, so it is left out", target.path, fault)
    checked = Checked([], [])
    for scene, finding in zip(scenes, findings):
        if targets := tuple(target for target, _, fault in finding.verdicts if target.lens or not fault):
            checked.scenes.append(scene._replace(targets=targets))
            checked.pixels.append(finding.pixels)
    if not checked.scenes:
        raise BokehError("no target is a blurred shot of its photo; check which files are paired.")
    return checked


@dataclass(frozen=True)
class _Checker:
    source: DepthSource
    size: int | None

    def __call__(self, job: tuple[int, PairedScene]) -> tuple[int, _Finding]:
        index, scene = job
        try:
            with quietly():
                return index, self._examine(scene)
        except BokehError as error:
            return index, _Finding([], refusal=str(error))

    def _examine(self, scene: PairedScene) -> _Finding:
        shot = reader.read_photo(scene)
        _, height, width = shot.image.shape
        if self.size and min(images.shape_at((height, width), self.size)) < _LEAST_SHRUNK_SIDE:
            raise BokehError(
                f"--size {self.size} leaves {scene.photo} a side of under {_LEAST_SHRUNK_SIDE} px; give more."
            )
        reader.read_mask(scene, shot, self.source.reading)
        if scene.is_exact:
            exact.read_map(scene, shot, self.source.reading)
        elif scene.map:
            self.source(shot.image, scene.map, CPU, shot.orientation)

        @cache
        def photo_within(rows: int, columns: int) -> np.ndarray:
            return _structure_within(shot.image, rows, columns)

        return _Finding([_judge(target, shot, photo_within) for target in scene.targets], height * width)


def _structure_within(picture: Tensor, height: int, width: int) -> np.ndarray:
    return structure_of(picture[:, :height, :width], small_shape(height, width))


def _judge(target: Target, photo: Shot, photo_within: Callable[[int, int], np.ndarray]) -> _Verdict:
    """Place the target each way that it may lie, and keep the way in which it is most like its photo."""
    ways, f_number = reader.read_ways(target, photo)
    verdicts = []
    for way, picture in enumerate(ways):
        _, height, width = map(min, photo.image.shape, picture.shape)
        ours = photo_within(height, width)
        theirs = _structure_within(picture, height, width)
        placement, likeness = rough_placement(ours, theirs)
        fault = _OTHER_SCENE if likeness < _LEAST_LIKENESS else ""
        if not fault and _detail(theirs) > _MOST_DETAIL * _detail(ours):
            fault = _SHARPER
        verdicts.append(_Verdict(target._replace(f_number=f_number, way=way, placement=placement), likeness, fault))
    return max(verdicts, key=lambda verdict: verdict.likeness)


def _detail(structure: np.ndarray) -> float:
    """Measure how much detail a picture has.

    The median passes over the rims of balls, and the smoothing over most noise.
    """
    detail = np.abs(ndimage.gaussian_laplace(structure, 1))
    return float(np.quantile(detail, [0.5, 0.7, 0.9]).sum())
