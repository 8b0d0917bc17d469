"""Disparity maps as users bring them. Values change only on request, and every change is reported."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from bokehbench.errors import BokehError, log
from bokehbench.images.decode import decode
from bokehbench.images.encode import resize, to_unit


def read_disparity(path: Path, normalize: bool = False, depth: bool = False) -> Tensor:
    """A map [H, W] in 0..1, larger = nearer. `normalize` stretches it; `depth` inverts, then stretches."""
    decoded = decode(path)
    samples = decoded.samples
    values = to_unit(samples)
    if samples.shape[2] >= 3:
        finite = np.nan_to_num(values[..., :3], posinf=0, neginf=0)
        # Lossy codecs leave a little colour in a grey picture.
        if np.ptp(finite, axis=2).max() > (3.5 / 255 if decoded.format in ("JPEG", "WEBP", "HEIF") else 1e-6):
            raise BokehError(f"{path}: is in colour, like a colour-mapped depth picture; give raw or grey output.")
    holes = ~np.isfinite(values[..., 0])
    if samples.shape[2] in (2, 4):
        holes |= values[..., -1] == 0
    values = values[..., 0].copy()
    if depth:
        holes |= values <= 0
        values = 1 / np.where(holes, 1, values)
    if holes.all():
        raise BokehError(f"{path}: has no valid value; check how it was saved.")
    low, high = float(values[~holes].min()), float(values[~holes].max())
    if normalize or depth:
        values = (values - low) / (high - low or 1)
        log.warning("%s: disparity = (%s - %g) / %g", path, "1/depth" if depth else "value", low, high - low or 1)
    elif low < -1e-6 or high > 1 + 1e-6:
        raise BokehError(
            f"{path}: values span {low:g}..{high:g}, outside 0..1; "
            "pass --normalize if they are disparities, or --depth if they are distances."
        )
    elif 0 < high < 0.02:
        log.warning("%s: values reach only %g and are used as they are; --normalize stretches them", path, high)
    if holes.any():
        log.warning("%s: %d holes (%.1f%%) filled from the far side", path, holes.sum(), 100 * holes.mean())
        values = _fill_from_far_side(values, holes)
    return torch.from_numpy(values.clip(0, 1))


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
    """Bring a map to the photo's (height, width) if their shapes agree to within rounding."""
    (height, width), (photo_height, photo_width) = disparity.shape, size
    if (height, width) == size:
        return disparity

    def fits(rows: int, columns: int) -> bool:
        slack = max(photo_height, photo_width, rows, columns)
        return abs(rows * photo_width - columns * photo_height) <= slack

    sizes = f"{source} is {width} x {height} and the upright photo {photo_width} x {photo_height}"
    if fits(height, width):
        log.warning("%s; the map is resized", sizes)
        return resize(disparity[None], size)[0]
    if fits(width, height):
        raise BokehError(f"{sizes}: it only fits transposed. Turn the map as the photo's EXIF rotation says.")
    raise BokehError(f"{sizes}: their aspects differ. Give a map of the whole photo.")
