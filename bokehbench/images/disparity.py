"""Disparity maps as users bring them. Values change only on request, and every change is reported."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from bokehbench.errors import BokehError, log
from bokehbench.images.decode import decode, upright
from bokehbench.images.decoded import Decoded
from bokehbench.images.encode import resize, to_unit
from bokehbench.images.readings import doubt, marked_unknown, misreading
from bokehbench.protocol.reading import AS_IT_IS, Reading

_PATCHES = (14, 16, 32)  # that networks round a picture's sides to
_LARGEST = float(np.finfo(np.float32).max)


def read_disparity(
    path: Path, reading: Reading = AS_IT_IS, *, any_scale: bool = False, turned: int = 1, unscaled: bool = False
) -> Tensor:
    """Read a disparity map as [H, W] in 0..1, in which larger means nearer.

    With `any_scale` it is always stretched, for a caller to whom its scale means nothing. `turned` is the EXIF
    orientation of its photo. With `unscaled` it keeps the file's own range, which the frames of a clip share.
    """
    decoded = decode(path, "depth" if reading.depth or reading.invert else "disparity")
    values = _as_disparity(decoded, path, reading, any_scale or unscaled, unscaled)
    return torch.from_numpy(as_its_photo_lies(values, path, reading, turned if decoded.orientation == 1 else 1))


def as_its_photo_lies(values: np.ndarray, path: Path, reading: Reading, turned: int) -> np.ndarray:
    """Turn a map or a mask that has no EXIF tag to match its photo, whose orientation is `turned`."""
    if reading.map_is == "stored":
        return upright(values, turned).copy()
    shape_tells = turned > 4 and np.ptp(values.shape) > 4
    if turned != 1 and not reading.map_is and not shape_tells:
        raise BokehError(
            f"{path}: its photo is turned by an EXIF tag, which some depth tools ignore; give --map-is upright if it "
            "lies as a viewer shows the photo, or else --map-is stored."
        )
    return values


def _as_disparity(decoded: Decoded, path: Path, reading: Reading, any_scale: bool, unscaled: bool) -> np.ndarray:
    if decoded.is_distance:
        reading = Reading(depth=True)
    stored = _grey(decoded, path)
    is_depth = reading.depth or reading.invert
    sky = np.isposinf(stored) & is_depth
    finite = np.isfinite(stored)
    valid = finite & (stored > 0) if reading.depth else finite
    if not valid.any():
        raise BokehError(f"{path}: has no valid value; check how it was saved.")
    if reason := misreading(decoded, stored[finite], reading, any_scale):
        raise BokehError(f"{path}: {reason}.")
    if not is_depth:
        valid = valid & ~_unknown(stored, valid, reading.normalize or any_scale, path)
    values = 1 / np.where(valid | sky, stored, 1) if reading.depth else np.where(sky, stored[valid].max(), stored)
    valid = valid | sky
    low, high = float(values[valid].min()), float(values[valid].max())
    if not high - low < _LARGEST:
        raise BokehError(f"{path}: values span {low:g}..{high:g}; save unknown ones as NaN.")
    if unscaled:
        values = -values if reading.invert else values
        return values if valid.all() else _fill_from_far_side(values, ~valid)
    if reading.normalize or reading.depth or any_scale:
        values = (values - low) / (high - low or 1)
        mapping = f"({'1/depth' if reading.depth else 'value'} - {low:g}) / {high - low or 1:g}"
        log.warning("%s: disparity = %s", path, f"1 - {mapping}" if reading.invert else mapping)
    elif low < -1e-6 or high > 1 + 1e-6:
        first = "add --normalize if they are relative" if reading.invert else "pass --normalize if they are disparities"
        raise BokehError(
            f"{path}: values span {low:g}..{high:g}, outside 0..1; {first}, or --depth if they are distances."
        )
    values = 1 - values if reading.invert else values
    if not valid.all():
        log.warning("%s: %d holes (%.1f%%) filled from the far side", path, (~valid).sum(), 100 * (~valid).mean())
        values = _fill_from_far_side(values, ~valid)
    if guess := doubt(values, reading):
        log.warning("%s: %s", path, guess)
    return values.clip(0, 1)


def _grey(decoded: Decoded, path: Path) -> np.ndarray:
    """Return a map's one channel, with NaN where it is transparent."""
    values = to_unit(decoded.samples)
    if values.shape[2] >= 3:
        finite = np.nan_to_num(values[..., :3], posinf=0, neginf=0)
        # Lossy codecs leave a little colour in a grey picture.
        if np.ptp(finite, axis=2).max() > (3.5 / 255 if decoded.lossy else 1e-6):
            raise BokehError(f"{path}: is in colour, like a colour-mapped depth picture; give raw or grey output.")
    return np.where(values[..., -1] == 0, np.nan, values[..., 0]) if values.shape[2] in (2, 4) else values[..., 0]


def _unknown(stored: np.ndarray, valid: np.ndarray, is_raw: bool, path: Path) -> np.ndarray:
    """Return the pixels that a stereo matcher has marked as unknown."""
    marked, speckled = marked_unknown(stored, valid)
    if speckled:
        return marked
    if is_raw and marked.any():
        note = "%s: %.1f%% of it is zero or less, taken as farthest; if that means unknown, save them as NaN"
        log.warning(note, path, 100 * marked.mean())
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
        raise BokehError(f"{sizes}: it only fits transposed. If the photo's EXIF tag turns it, give --map-is stored.")
    raise BokehError(f"{sizes}: their aspects differ. Give a map of the whole photo.")
