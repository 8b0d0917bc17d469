"""Reading one scene's photo, targets and mask."""

import numpy as np
import torch
from torch import Tensor

from bokehbench import images
from bokehbench.errors import BokehError
from bokehbench.images.colour import Shot
from bokehbench.images.decode import upright
from bokehbench.images.disparity import as_its_photo_lies
from bokehbench.photos.pairs.layouts import PairedScene, Target
from bokehbench.protocol.reading import Reading

_MOST_CROPPED_PX = 8
_LEAST_SIDE, _MOST_ASPECT = 32, 8
_UNDONE_BY = {6: 8, 8: 6}  # every other EXIF orientation undoes itself
_MOST_LABELS = 16


def read_photo(scene: PairedScene) -> Shot:
    shot = images.read_shot(scene.photo)
    short, long = sorted(shot.image.shape[1:])
    if short < _LEAST_SIDE or long > _MOST_ASPECT * short:
        raise BokehError(
            f"{scene.photo} is {_size(shot.image)}; give photos of at least {_LEAST_SIDE} px a side, "
            f"and at most {_MOST_ASPECT} times as long as they are wide."
        )
    return shot


def read_ways(target: Target, photo: Shot) -> tuple[list[Tensor], float | None]:
    """Return the target, turned each way in which it may match its photo, and its f-number.

    A camera that points down tags one framing with any rotation, so the stored pixels are tried too.
    """
    shot = images.read_shot(target.path)
    ways = [shot.image]
    if shot.orientation != photo.orientation:
        stored = upright(shot.image.permute(1, 2, 0).numpy(), _UNDONE_BY.get(shot.orientation, shot.orientation))
        ways.append(images.from_array(upright(stored, photo.orientation)))
    slack_px = 0 if target.lens else _MOST_CROPPED_PX
    ways = [way for way in ways if np.abs(np.subtract(way.shape, photo.image.shape)).max() <= slack_px]
    if not ways:
        sizes = f"{target.path} is {_size(shot.image)}, and its photo is {_size(photo.image)}"
        raise BokehError(f"{sizes}; save the two at one size, or move both away.")
    return ways, target.f_number or shot.f_number


def read_target(target: Target, photo: Shot) -> Tensor:
    """Read a target that has been checked, turned the way that matches its photo."""
    ways, _ = read_ways(target, photo)
    return ways[target.way]


def _size(picture: Tensor) -> str:
    return f"{picture.shape[2]} x {picture.shape[1]}"


def read_mask(scene: PairedScene, photo: Shot, reading: Reading) -> Tensor | None:
    """Read a subject's mask, in which it is white, labelled on a ground of 0, or opaque."""
    if scene.mask is None:
        return None
    decoded = images.read_pixels(scene.mask)
    stored = images.from_array(decoded.samples).numpy()
    values = stored[3] if len(stored) == 4 and np.ptp(stored[3]) > 0.5 else stored[:3].max(0)
    levels = np.unique(values)
    subject = values > (levels[0] if len(levels) <= _MOST_LABELS else (levels[0] + levels[-1]) / 2)
    if len(levels) <= _MOST_LABELS and len(levels) > 2 and levels[1] < 0.25 and levels[-1] == 1:
        subject &= values < 1  # among small labels, 255 means "ignore"
    if not subject.any():
        raise BokehError(
            f"{scene.mask}: this mask marks nothing; paint the subject, or one point of it, white on black."
        )
    border = np.concatenate([subject[0], subject[-1], subject[:, 0], subject[:, -1]])
    if subject.mean() > 0.5 and border.mean() > 0.75:
        raise BokehError(f"{scene.mask}: this mask marks the background; paint the subject white on black.")
    subject = as_its_photo_lies(subject, scene.mask, reading, photo.orientation if decoded.orientation == 1 else 1)
    _, height, width = photo.image.shape
    share = images.fit_disparity(torch.from_numpy(subject).float(), (height, width), scene.mask)
    return share > share.max() / 2
