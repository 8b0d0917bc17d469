"""The oracle row: a scene's true layers through the compositing of Peng et al. 2022 (Eq. 4, Fig. 3)."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path
from typing import ClassVar

import numpy as np
import torch

from bokehbench.base.devices import CPU, timed
from bokehbench.errors import BokehError
from bokehbench.formats.samples import Sample
from bokehbench.formats.shards import Dataset
from bokehbench.generator import Layer
from bokehbench.harness.entries import Description, Picture, Prepared, weight_hashes, with_card
from bokehbench.harness.inputs import ClipInputs, Feed, Inputs
from bokehbench.methods.catalogue import ORACLE
from bokehbench.methods.registry import Facts
from bokehbench.optics.blur import smooth_disc
from bokehbench.optics.planes import Planes, composite, rgba_rows
from bokehbench.protocol.lens import GAMMA, ball_shape

_SLICE_PX = 0.5  # the step in blur radius between the slices of a slanted layer


def why_not(dataset: Dataset, feed: Feed) -> str:
    """Say why the oracle cannot run on a dataset.

    It asks the first scene that is there, since a folder may hold only a share.
    """
    if dataset.manifest.frames:
        return f"{dataset.manifest.name} holds clips, which store no true layers"
    if not dataset[min((shard.start for shard in dataset.manifest.shards), default=0)].meta.planes:
        return f"{dataset.manifest.name} has no true layers with their planes"
    has_layers = feed.track.has_true_focus and feed.track.keeps_the_truth
    return "" if has_layers else f"the track {feed.name} has no true layers"


class Oracle:
    timed: ClassVar[bool] = True

    def describe(self, dataset: Dataset, feed: Feed, device: torch.device, card: Path | None = None) -> Description:
        if reason := why_not(dataset, feed):
            raise BokehError(f"{reason}, so oracle cannot run; leave it out.")
        facts = with_card(Facts(ORACLE.name, "reference", ORACLE), card)
        return Description(facts, ORACLE.name, weight_hashes(facts))

    def start(self, device: torch.device) -> None:
        pixel = Planes.from_pixels((1, 1), [(np.zeros(1, np.int64), np.ones((1, 4), np.float32))])
        composite(pixel, [smooth_disc(1)], GAMMA, True)  # compiles

    def open(
        self, sample: Sample, inputs: Inputs | ClipInputs, device: torch.device
    ) -> AbstractContextManager[Prepared]:
        return nullcontext(Prepared(*timed(partial(self._prepare, sample), CPU)))

    def _prepare(self, sample: Sample) -> Callable[[int], Picture]:
        blur = max(lens.blur for lens in sample.lenses)
        slices, centres, surfaces = [], [], []
        for number, (rgba, plane) in reversed(list(enumerate(zip(sample.layers(), sample.meta.planes)))):
            rows, depth = (
                rgba_rows(rgba),
                Layer(rgba, plane.disparity, plane.slope).disparity_map().numpy().ravel(),
            )
            pixels = np.flatnonzero(rows[:, 3])
            steps = ((depth[pixels] - depth.min()) * blur / _SLICE_PX).astype(np.int16)
            for step in np.flatnonzero(np.bincount(steps)):
                chosen = pixels[steps == step]
                slices.append((chosen, rows[chosen]))
                centres.append(float(depth[chosen].mean(dtype=np.float64)))
                surfaces.append(number)
        planes = Planes.from_pixels((sample.image.shape[1], sample.image.shape[2]), slices)

        def predict(index: int) -> Picture:
            lens = sample.lenses[index]
            kernels = [
                smooth_disc(lens.blur * abs(centre - lens.focus), ball_shape(lens, centre)) for centre in centres
            ]
            return Picture(*timed(partial(composite, planes, kernels, lens.gamma, True, surfaces), CPU))

        return predict
