"""Photographs and cut-outs: decoded samples to sRGB with straight alpha."""

from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import imagecodecs
import numpy as np
from scipy import ndimage
from torch import Tensor

from bokehbench.errors import BokehError, describe, log
from bokehbench.images.decode import Member, decode
from bokehbench.images.decoded import Decoded
from bokehbench.images.encode import from_array, to_unit

_BRIGHTEST = 65504.0  # times white: the largest half float, which stands for infinity


class UnusableCutout(BokehError):
    """A readable picture that has no outline."""


def read_pixels(source: Path | Member) -> Decoded:
    """sRGB or sRGB + alpha samples [H, W, 3 or 4], as uint8, uint16 or floats in 0..1."""
    return _in_srgb(decode(source), source)


def _colour_of(decoded: Decoded) -> np.ndarray:
    """Without its alpha, by which it is divided if the format has multiplied it."""
    if decoded.samples.shape[2] not in (2, 4):
        return decoded.samples
    colour, alpha = decoded.samples[..., :-1], decoded.samples[..., -1:]
    return colour / np.where(alpha > 0, alpha, 1) if decoded.premultiplied else colour


def _in_srgb(decoded: Decoded, source: object) -> Decoded:
    has_alpha = decoded.samples.shape[2] in (2, 4)
    colour = _colour_of(decoded)
    if decoded.format == "EXR":
        colour = colour.clip(0, 1) ** (1 / 2.2)
    if colour.dtype not in (np.uint8, np.uint16):
        low, high = float(colour.min()), float(colour.max())
        if not -1e-3 <= low <= high <= 1 + 1e-3:
            raise BokehError(f"{source}: values span {low:g}..{high:g}; save finite colours in 0..1, or a PNG.")
        colour = colour.clip(0, 1).astype(np.float32)
    if decoded.icc:
        colour = _to_srgb(colour, decoded.icc, source)
    colour = np.broadcast_to(colour, (*colour.shape[:2], 3))
    return replace(decoded, samples=np.dstack([colour, decoded.samples[..., -1]]) if has_alpha else colour, icc=None)


def _to_srgb(colour: np.ndarray, icc: bytes, source: object) -> np.ndarray:
    space = icc[16:20]
    if space in (b"CMYK", b"Lab ", b"YCbr", b"XYZ ") or (space == b"GRAY" and np.ptp(colour, axis=2).any()):
        log.warning("%s: its colour profile is for %s pictures, so it is dropped", source, space.decode().strip())
        return colour
    try:
        return colour if _is_srgb(icc) else _converted(colour, icc)
    except (OSError, RuntimeError, ValueError) as error:
        raise BokehError(f"{source}: unusable colour profile ({describe(error)}); save it as sRGB.") from error


def _converted(colour: np.ndarray, icc: bytes) -> np.ndarray:
    grey = icc[16:20] == b"GRAY"
    samples = colour[..., 0] if grey else np.broadcast_to(colour, (*colour.shape[:2], 3))
    return imagecodecs.cms_transform(
        np.ascontiguousarray(samples),
        icc,
        imagecodecs.cms_profile("srgb"),
        colorspace="gray" if grey else "rgb",
        outcolorspace="rgb",
    ).clip(0, 1 if colour.dtype.kind == "f" else None)


@lru_cache(maxsize=8)
def _is_srgb(icc: bytes) -> bool:
    """By what it does, whatever its name. sRGB's many profiles differ by rounding, which is not worth applying."""
    colours = (17 * np.indices((16, 16, 16)).reshape(3, 64, 64).T).astype(np.uint8)
    expected = colours[..., :1] if icc[16:20] == b"GRAY" else colours
    return bool(np.abs(_converted(colours, icc).astype(int) - expected).mean() < 0.5)


class Shot(NamedTuple):
    image: Tensor  # upright and in sRGB, [3, H, W] in 0..1
    excess: Tensor | None  # the linear light over white, if the file holds any
    orientation: int  # the EXIF tag that has been applied
    f_number: float | None


def read_photo(source: Path | Member) -> Tensor:
    return read_shot(source).image


def read_shot(source: Path | Member) -> Shot:
    """What is transparent is laid on white, as viewers show it."""
    decoded = decode(source)
    image = from_array(_in_srgb(decoded, source).samples)
    if len(image) == 4 and image[3].min() < 1:
        image = 1 - image[3:] * (1 - image[:3])
    excess = None
    if decoded.format == "EXR" and (light := _colour_of(decoded)).max() > 1:
        excess = from_array(light.clip(1, _BRIGHTEST) - 1).expand(3, -1, -1)
    return Shot(image[:3], excess, decoded.orientation, decoded.f_number)


def read_cutout(path: Path, matte: Path | None = None, premultiplied: bool = False) -> np.ndarray:
    """Straight RGBA, uint8 [H, W, 4], black wherever it is fully clear."""
    decoded = read_pixels(path)
    samples = to_unit(decoded.samples)
    alpha = samples[..., 3] if samples.shape[2] == 4 else np.ones_like(samples[..., 0])
    if matte:
        stored = to_unit(decode(matte).samples)
        if stored.shape[:2] != alpha.shape:
            raise BokehError(f"{matte}: its size differs from that of {path.name}; resize the matte.")
        alpha = stored[..., -1] if stored.shape[2] in (2, 4) and stored[..., -1].min() < 1 else stored[..., 0]
    colour = samples[..., :3]
    if premultiplied and not decoded.premultiplied:  # or else it has been divided already
        colour = colour / np.maximum(alpha, 1e-6)[..., None]
    rgba = np.rint(np.dstack([colour, alpha]).clip(0, 1) * 255).astype(np.uint8)
    if rgba[..., 3].min() == 255 or rgba[..., 3].max() == 0:
        state = "opaque" if rgba[0, 0, 3] else "clear"
        raise UnusableCutout(f"{path}: fully {state}, so skipped; give it alpha or a {path.stem}_alpha matte.")
    rgba[rgba[..., 3] == 0] = 0
    return rgba


def looks_premultiplied(rgba: np.ndarray) -> bool:
    """Whether colour never exceeds alpha at soft edges, as it would if they were as bright as what they surround."""
    value, alpha = rgba[..., :3].max(2).astype(int), rgba[..., 3].astype(int)
    soft = (alpha > 8) & (alpha < 200)
    inside = ndimage.binary_dilation(soft, iterations=6) & (alpha >= 240)
    if soft.sum() < 20 or not inside.any():
        return False
    telling = soft & (alpha < 0.7 * np.median(value[inside]))
    if telling.sum() < 10 or (value[soft] > alpha[soft] + 1).mean() > 0.01:
        return False
    # A black outline or a drop shadow is dark too, but does not brighten with alpha.
    return bool(np.median(value[telling] / alpha[telling]) > 0.3 * np.median(value[inside]) / 255)
