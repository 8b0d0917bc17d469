"""What a map's numbers say about how it was meant, when that is not how it was asked to be read."""

import re
from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from bokehbench.images.decoded import Decoded

_METRIC_SHARE = 0.35  # of 16 bits: 23 m in millimetres, 90 m in 256ths of a metre
_SPECKLES = 10


def is_named_depth(decoded: Decoded) -> bool:
    return bool(re.search(r"(^|\.)z$|depth", decoded.name, re.IGNORECASE)) and "inv" not in decoded.name.lower()


def marked_unknown(values: np.ndarray, valid: np.ndarray) -> tuple[np.ndarray, bool]:
    """Pixels at a lowest value, 0 or less, that stands apart from all others; and whether they lie in speckles.

    Stereo matchers mark failure so. A network's sky is 0 too, but its other values come down to meet it.
    """
    low, high = values[valid].min(), values[valid].max()
    marked = valid & (values == low)
    others = values[valid & ~marked]
    if low > 0 or marked.mean() < 0.002 or not others.size or others.min() - low < 0.012 * (high - low):
        return np.zeros_like(marked), False
    return marked, max(ndimage.label(marked)[1], ndimage.label(~marked)[1]) >= _SPECKLES


def doubts(decoded: Decoded, stored: np.ndarray, disparity: np.ndarray, option: str) -> Iterator[str]:
    """Likeliest first. `stored` holds the finite values in the file, and `option` the flag that they were read with."""
    low, high = float(stored.min()), float(stored.max())
    if option == "--depth":
        if 0 <= low < 0.02 and 0.95 < high <= 1:
            yield "spans 0..1 like relative depth (Marigold), which --depth collapses; --invert reads that"
        if 0 < np.quantile(disparity, 0.98) < 0.15:
            yield "a few near outliers take up most of the range; clip them, or use --invert if the depth is relative"
    elif option != "--invert":
        if is_named_depth(decoded):
            yield f"is named '{decoded.name}'; if larger is farther, pass --depth (metric) or --invert (relative)"
        if not option and decoded.samples.dtype == np.uint16 and 0 < high < _METRIC_SHARE:
            yield (
                f"reaches only {high * 65535:.0f} of 65535; pass --depth if it is in millimetres or metres x 256, "
                "or --normalize if it is stereo disparity"
            )
        if not option and 0 < high < 0.02:
            yield f"values reach only {high:g} and are used as they are; --normalize stretches them"
    if _recedes_downward(disparity):
        flags = "--invert (relative depth) or --depth (metric)"
        remedy = f"drop {option}" if option in ("--depth", "--invert") else f"pass {flags}"
        yield f"as read, the top of the picture is nearer than the bottom; if near and far are swapped, {remedy}"


def _recedes_downward(disparity: np.ndarray) -> bool:
    """In nearly every photograph the ground makes the bottom the nearer."""
    if len(disparity) < 16:
        return False
    bands = np.array([np.quantile(band, 0.25) for band in np.array_split(disparity, 8)])
    spread = np.ptp(disparity)
    return bool(bands[0] - bands[-1] > 0.3 * spread and (np.diff(bands) < -0.01 * spread).sum() >= 4)
