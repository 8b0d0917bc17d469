"""The disparity maps of each track. `protocol/tracks.py` names these functions.

One for a scene returns its map. One for a clip returns a function from a frame's number and the frame to its map.
"""

import zlib
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from bokehbench.formats.samples import Clip, Sample
from bokehbench.formats.shards import Dataset
from bokehbench.harness.inputs import Feed
from bokehbench.optics.corruption import Corruption
from bokehbench.photos import depth

FrameMaps = Callable[[int, Sample], Tensor]


def _corrupted(feed: Feed, dataset: Dataset, sample: Sample, *frame: int) -> Tensor:
    rng = np.random.default_rng([zlib.crc32(dataset.manifest.dataset_id.encode()), int(sample.key), *frame])
    return Corruption(feed.track.kind, float(feed.track.argument)).apply(sample.disparity, rng)


def corrupted_map(feed: Feed, dataset: Dataset, sample: Sample) -> Tensor:
    return _corrupted(feed, dataset, sample)


def corrupted_maps(feed: Feed, dataset: Dataset, clip: Clip) -> FrameMaps:
    """Corrupt the maps of a clip. Each frame draws random numbers of its own."""
    return lambda t, frame: _corrupted(feed, dataset, frame, t)


def stretched_map(feed: Feed, dataset: Dataset, sample: Sample) -> Tensor:
    return depth.stretched(feed.estimate(dataset, int(sample.key)))


def fitted_map(feed: Feed, dataset: Dataset, sample: Sample) -> Tensor:
    return fit_to(feed.estimate(dataset, int(sample.key)), sample.disparity)[0]


def fitted_maps(feed: Feed, dataset: Dataset, clip: Clip) -> FrameMaps:
    """The whole clip gets one scale and one shift, so that a model's flicker stays in its maps."""
    estimate = partial(feed.estimate, dataset, int(clip.key))
    fitted, _ = _least_squares((estimate(t), clip.frame(t).disparity) for t in range(clip.frames))
    return lambda t, frame: fitted(estimate(t))


def fit_to(estimate: Tensor, truth: Tensor) -> tuple[Tensor, float]:
    """Return the estimate, scaled and shifted to be nearest the truth and clipped to 0..1; and that scale."""
    fitted, scale = _least_squares([(estimate, truth)])
    return fitted(estimate), scale


def _least_squares(pairs: Iterable[tuple[Tensor, Tensor]]) -> tuple[Callable[[Tensor], Tensor], float]:
    """Fit one line to pairs of an estimate and a truth, all of one size. It holds one pair at a time."""
    moments = []
    for pair in pairs:
        x, y = (part.numpy().astype(np.float64) for part in pair)
        centred = x - x.mean()
        moments.append((x.mean(), y.mean(), centred.var(), (centred * y).mean()))
    means_x, means_y, variances, covariances = np.transpose(moments)
    offsets = means_x - means_x.mean()
    scale = (covariances + offsets * means_y).mean() / ((variances + offsets**2).mean() or 1.0)

    def fitted(estimate: Tensor) -> Tensor:
        values = scale * (estimate.numpy().astype(np.float64) - means_x.mean()) + means_y.mean()
        return torch.from_numpy(values.clip(0, 1).astype(np.float32))

    return fitted, float(scale)
