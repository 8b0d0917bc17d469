"""Disparity maps as users bring them. Values change only on request, and every change is reported."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from bokehbench.errors import BokehError, log
from bokehbench.images.colour import as_photo, read_pixels
from bokehbench.images.decode import decode
from bokehbench.images.decoded import Decoded
from bokehbench.images.encode import resize, to_unit
from bokehbench.images.readings import doubts, is_named_depth, marked_unknown

_PATCHES = (14, 16, 32)  # that networks round a picture's sides to


def read_pair(
    photo: Path, disparity: Path, normalize: bool = False, depth: bool = False, invert: bool = False
) -> tuple[Tensor, Tensor]:
    """An upright photo, and its map at the same size."""
    picture, stored = read_pixels(photo), decode(disparity, "depth" if depth or invert else "disparity")
    image, values = as_photo(picture, photo), _as_disparity(stored, disparity, normalize, depth, invert)
    values = fit_disparity(values, (image.shape[1], image.shape[2]), disparity)
    # A quarter turn shows in the map's shape, unless the photo is square.
    if stored.orientation == 1 and (
        picture.orientation in (2, 3, 4) or picture.orientation > 4 >= np.ptp(values.shape)
    ):
        log.warning(
            "%s is turned upright by its EXIF tag, and %s is not; it must be a map of the upright photo",
            photo,
            disparity,
        )
    return image, values


def read_disparity(path: Path, normalize: bool = False, depth: bool = False, invert: bool = False) -> Tensor:
    """A map [H, W] in 0..1, larger = nearer.

    `normalize` stretches the values; `depth` takes 1 / value, then stretches; `invert` takes 1 - value, last.
    """
    return _as_disparity(decode(path, "depth" if depth or invert else "disparity"), path, normalize, depth, invert)


def _as_disparity(decoded: Decoded, path: Path, normalize: bool, depth: bool, invert: bool) -> Tensor:
    if depth and invert:
        raise BokehError("--depth is for metric distances and --invert for relative depth; give one.")
    depth, invert = depth or decoded.is_distance, invert and not decoded.is_distance
    stored = _grey(decoded, path)
    sky = np.isposinf(stored) & (depth or invert)
    finite = np.isfinite(stored)
    valid = finite & (stored > 0) if depth else finite
    if not valid.any():
        raise BokehError(f"{path}: has no valid value; check how it was saved.")
    if not (depth or invert):
        valid = valid & ~_unknown(stored, valid, normalize, path)
    values = 1 / np.where(valid | sky, stored, 1) if depth else np.where(sky, stored[valid].max(), stored)
    valid = valid | sky
    low, high = float(values[valid].min()), float(values[valid].max())
    if normalize or depth:
        values = (values - low) / (high - low or 1)
        mapping = f"({'1/depth' if depth else 'value'} - {low:g}) / {high - low or 1:g}"
        log.warning("%s: disparity = %s", path, f"1 - {mapping}" if invert else mapping)
    elif low < -1e-6 or high > 1 + 1e-6:
        hint = f" (they are named '{decoded.name}')" if is_named_depth(decoded) else ""
        first = "add --normalize if they are relative" if invert else "pass --normalize if they are disparities"
        raise BokehError(
            f"{path}: values span {low:g}..{high:g}, outside 0..1; {first}, or --depth if they are distances{hint}."
        )
    values = 1 - values if invert else values
    if not valid.all():
        log.warning("%s: %d holes (%.1f%%) filled from the far side", path, (~valid).sum(), 100 * (~valid).mean())
        values = _fill_from_far_side(values, ~valid)
    option = "--depth" if depth else "--invert" if invert else "--normalize" if normalize else ""
    if doubt := next(doubts(decoded, stored[finite], values, option), None):
        log.warning("%s: %s", path, doubt)
    return torch.from_numpy(values.clip(0, 1))


def _grey(decoded: Decoded, path: Path) -> np.ndarray:
    """The one channel, with NaN where it is transparent."""
    values = to_unit(decoded.samples)
    if values.shape[2] >= 3:
        finite = np.nan_to_num(values[..., :3], posinf=0, neginf=0)
        # Lossy codecs leave a little colour in a grey picture.
        if np.ptp(finite, axis=2).max() > (3.5 / 255 if decoded.lossy else 1e-6):
            raise BokehError(f"{path}: is in colour, like a colour-mapped depth picture; give raw or grey output.")
    return np.where(values[..., -1] == 0, np.nan, values[..., 0]) if values.shape[2] in (2, 4) else values[..., 0]


def _unknown(stored: np.ndarray, valid: np.ndarray, normalize: bool, path: Path) -> np.ndarray:
    """The pixels that a stereo matcher has marked as unknown, if the map is raw disparity."""
    marked, speckled = marked_unknown(stored, valid)
    if speckled and normalize:
        return marked
    if speckled or (normalize and marked.any()):
        remedy = "--normalize fills them" if speckled else "save them as NaN"
        share = 100 * marked.mean()
        log.warning(
            "%s: %.1f%% of it is zero or less, taken as farthest; if that means unknown, %s", path, share, remedy
        )
    return np.zeros_like(marked)


def _fill_from_far_side(values: np.ndarray, holes: np.ndarray) -> np.ndarray:
    """Give each hole the farther of its row's two valid neighbours: stereo holes are hidden background."""
    width = values.shape[1]
    known = np.pad(np.where(holes, np.inf, values), ((0, 0), (1, 1)), constant_values=np.inf)
    column = np.arange(1, width + 1, dtype=np.int32)
    left = np.maximum.accumulate(np.where(holes, 0, column), axis=1)
    right = np.minimum.accumulate(np.where(holes, width + 1, column)[:, ::-1], axis=1)[:, ::-1]
    filled = np.minimum(np.take_along_axis(known, left, 1), np.take_along_axis(known, right, 1))
    if np.isinf(filled).any():  # whole rows are missing
        filled = _fill_from_far_side(filled.T, np.isinf(filled.T)).T
    return np.ascontiguousarray(filled, np.float32)


def fit_disparity(disparity: Tensor, size: tuple[int, int], source: object) -> Tensor:
    """Bring a map to the photo's (height, width) if their shapes agree to within rounding, a network's included."""
    (height, width), (photo_height, photo_width) = disparity.shape, size
    if (height, width) == size:
        return disparity

    def fits(rows: int, columns: int) -> bool:
        slack = max(photo_height, photo_width, rows, columns)
        for patch in _PATCHES:
            if rows % patch == columns % patch == 0 and min(rows, columns) >= 4 * patch:
                slack = max(slack, patch * (photo_height + photo_width) // 2)
        return abs(rows * photo_width - columns * photo_height) <= slack

    sizes = f"{source} is {width} x {height} and the upright photo {photo_width} x {photo_height}"
    if fits(height, width):
        log.warning("%s; the map is resized", sizes)
        return resize(disparity[None], size)[0]
    if fits(width, height):
        raise BokehError(f"{sizes}: it only fits transposed. Turn the map as the photo's EXIF rotation says.")
    raise BokehError(f"{sizes}: their aspects differ. Give a map of the whole photo.")
