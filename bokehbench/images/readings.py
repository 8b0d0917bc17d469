"""What a map's numbers say about how it was meant, when that is not how it was asked to be read."""

import re

import numpy as np
from scipy import ndimage

from bokehbench.images.decoded import Decoded
from bokehbench.protocol.reading import EACH_READING, Reading

_METRIC_SHARE = 0.35  # of 16 bits: 23 m in millimetres, 90 m in 256ths of a metre
_SPECKLES = 10


def marked_unknown(values: np.ndarray, valid: np.ndarray) -> tuple[np.ndarray, bool]:
    """Return the pixels at a lowest value that stands apart and is at most 0, and whether they are speckles.

    Stereo matchers mark failure so. A network's sky is 0 too, but its other values come down to meet it.
    """
    low, high = values[valid].min(), values[valid].max()
    marked = valid & (values == low)
    others = values[valid & ~marked]
    if low > 0 or marked.mean() < 0.002 or not others.size or others.min() - low < 0.012 * (high - low):
        return np.zeros_like(marked), False
    return marked, max(ndimage.label(marked)[1], ndimage.label(~marked)[1]) >= _SPECKLES


def misreading(decoded: Decoded, stored: np.ndarray, reading: Reading, any_scale: bool) -> str:
    """Return any firm evidence that the map is not what `reading` takes it for. `stored` holds its finite values."""
    low, high = float(stored.min()), float(stored.max())
    if reading.depth and 0 <= low < 0.02 and 0.95 < high <= 1:
        return "spans 0..1 like relative depth (Marigold), which --depth would collapse; give --invert"
    if reading.says_which_way:
        return ""
    if re.search(r"(^|\.)z$|depth", decoded.name, re.IGNORECASE) and "inv" not in decoded.name.lower():
        return f"is named '{decoded.name}'; give {EACH_READING}"
    if decoded.has_depth_beside:
        return "has a depth channel beside its grey ones; give --depth to read that, or --as-disparity to read them"
    if reading.normalize:
        return ""
    if decoded.samples.dtype == np.uint16 and 0 < high < _METRIC_SHARE:
        return (
            f"reaches only {high * 65535:.0f} of 65535; give --depth if it is in millimetres or metres x 256, "
            "--normalize if it is stereo disparity, or --as-disparity to use it as it is"
        )
    if 0 < high < 0.02 and not any_scale:
        return f"reaches only {high:g}; give --normalize to stretch it, or --as-disparity to use it as it is"
    return ""


def doubt(disparity: np.ndarray, reading: Reading) -> str:
    """Guess whether near and far are swapped. A twig may be right before the lens, or the camera may look up."""
    if reading.depth and 0 < np.quantile(disparity, 0.98) < 0.15:
        return "a few near outliers take up most of the range; clip them, or use --invert if the depth is relative"
    if reading.as_disparity or not _recedes_downward(disparity):
        return ""
    given = "--depth" if reading.depth else "--invert" if reading.invert else ""
    remedy = f"drop {given}" if given else "pass --invert (relative depth) or --depth (metric)"
    return f"as read, the top of the picture is nearer than the bottom; if near and far are swapped, {remedy}"


def _recedes_downward(disparity: np.ndarray) -> bool:
    """Say whether the bottom is the farther. In nearly every photograph the ground makes it the nearer."""
    if len(disparity) < 16:
        return False
    bands = np.array([np.quantile(band, 0.25) for band in np.array_split(disparity, 8)])
    spread = np.ptp(disparity)
    return bool(bands[0] - bands[-1] > 0.3 * spread and (np.diff(bands) < -0.01 * spread).sum() >= 4)
