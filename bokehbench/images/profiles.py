"""ICC profiles: whether one can be used, what its curve is, and converting colours through it."""

import struct
from functools import lru_cache

import imagecodecs
import numpy as np

from bokehbench.errors import BokehError, describe, log
from bokehbench.images.spaces import refuse_hdr, srgb_light

_TAG_TABLE, _TAG_BYTES = 132, 12
# An ordinary curve gives its middle level 14% of white's light or more. HLG gives it 8%, and PQ gives it 1%.
_LEAST_MIDDLE_LIGHT = 0.1


def is_grey(icc: bytes) -> bool:
    return icc[16:20] == b"GRAY"


def usable_profile(colour: np.ndarray, icc: bytes | None, source: object) -> bytes | None:
    """Return the profile of the samples `colour`, or None if it is for another kind of picture. HDR is refused."""
    if not icc:
        return None
    space = icc[16:20]
    if space in (b"CMYK", b"Lab ", b"YCbr", b"XYZ ") or (is_grey(icc) and np.ptp(colour, axis=2).any()):
        log.warning("%s: its colour profile is for %s pictures, so it is dropped", source, space.decode().strip())
        return None
    try:
        _refuse_hdr_profile(icc)
    except BokehError as error:
        raise BokehError(f"{source}: {error}") from error
    except (OSError, RuntimeError, ValueError, struct.error) as error:
        raise BokehError(f"{source}: unusable colour profile ({describe(error)}); save it as sRGB.") from error
    return icc


@lru_cache(maxsize=8)
def _refuse_hdr_profile(icc: bytes) -> None:
    """Refuse a profile with an HDR curve.

    A recent one names it in a `cicp` tag, and an older one has a very dark middle level.
    """
    middle, white = light_of(icc, np.array([0.5, 1]))
    table = icc[_TAG_TABLE:][: _TAG_BYTES * int.from_bytes(icc[_TAG_TABLE - 4 : _TAG_TABLE])]
    for name, start, _ in struct.iter_unpack(">4sII", table):
        if name == b"cicp":
            refuse_hdr(int.from_bytes(icc[start + 9 : start + 10]))
    if middle < _LEAST_MIDDLE_LIGHT * white:
        raise BokehError("its colour profile has an HDR curve, such as PQ or HLG; save it as sRGB, or as linear EXR.")


def light_of(icc: bytes, levels: np.ndarray) -> np.ndarray:
    """Return the linear light of greys whose stored values are `levels`, in 0..1."""
    return srgb_light(_converted(levels.astype(np.float32).reshape(1, -1, 1), icc)[0, :, 1])


def to_srgb(colour: np.ndarray, icc: bytes | None) -> np.ndarray:
    """Convert samples `[H, W, 1 or 3]` from a profile that `usable_profile` has returned. Their type stays."""
    return colour if not icc or _is_srgb(icc) else _converted(colour, icc)


def _converted(colour: np.ndarray, icc: bytes) -> np.ndarray:
    samples = colour[..., 0] if is_grey(icc) else np.broadcast_to(colour, (*colour.shape[:2], 3))
    return imagecodecs.cms_transform(
        np.ascontiguousarray(samples),
        icc,
        imagecodecs.cms_profile("srgb"),
        colorspace="gray" if is_grey(icc) else "rgb",
        outcolorspace="rgb",
    ).clip(0, 1 if colour.dtype.kind == "f" else None)


@lru_cache(maxsize=8)
def _is_srgb(icc: bytes) -> bool:
    """Judge a profile by what it does. sRGB's many profiles differ by rounding, which is not worth applying."""
    colours = (17 * np.indices((16, 16, 16)).reshape(3, 64, 64).T).astype(np.uint8)
    expected = colours[..., :1] if is_grey(icc) else colours
    return bool(np.abs(_converted(colours, icc).astype(int) - expected).mean() < 0.5)
