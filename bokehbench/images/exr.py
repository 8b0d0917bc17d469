"""OpenEXR by its specification: parts and layers, depth channels, the display window, alpha and primaries."""

import re
from collections import defaultdict
from typing import IO, Any

import numpy as np

from bokehbench.errors import BokehError, import_extra, some
from bokehbench.images.decoded import Decoded, Wanted, check_size

_REC_709 = (0.64, 0.33, 0.3, 0.6, 0.15, 0.06, 0.3127, 0.329)
_XYZ_PRIMARIES = (1, 0, 0, 1, 0, 0)
_BRADFORD = np.array([[0.8951, 0.2664, -0.1614], [-0.7502, 1.7135, 0.0367], [0.0389, -0.0685, 1.0296]])
_LOSSY = ("PXR24", "B44", "DWA")
_BEAUTY = re.compile(r"(^|\.)(combined|beauty|rgba?|image)$|^$", re.IGNORECASE)
_MAP = re.compile(r"depth|disp(arity)?\b", re.IGNORECASE)

Layers = dict[str, dict[str, tuple[Any, np.ndarray]]]  # layer, then channel: its part's header and its samples


def read_exr(file: IO[bytes], wanted: Wanted) -> Decoded:
    exr = import_extra("OpenEXR", "exr", "reading EXR")
    for part in exr.File(file, header_only=True).parts:
        if "deep" in str(part.header.get("type", "")):
            raise BokehError("deep EXR is not supported; flatten it.")
        for window in ("dataWindow", "displayWindow"):
            check_size(*_window(part.header, window)[1].tolist())
    file.seek(0)
    layers: Layers = defaultdict(dict)
    parts = exr.File(file, separate_channels=True).parts
    for part in parts:
        for name, channel in part.channels.items():
            layer, _, short = name.rpartition(".")
            layer = layer or (part.name() if len(parts) > 1 else "")
            layers[layer][short.upper() if len(short) <= 2 else short] = dict(part.header), channel.pixels
    if not layers:
        raise BokehError("damaged or cut short; replace it.")
    layer, channels, has_depth_beside = _choose(layers, wanted)
    notes: list[str] = []
    header, is_colour = layers[layer][channels[0]][0], wanted == "colour"
    samples = np.stack([layers[layer][channel][1] for channel in channels], -1).astype(np.float32)
    samples = _displayed(samples, header, 0.0 if is_colour else np.nan, notes)
    if abs(header.get("pixelAspectRatio", 1) - 1) > 1e-3:
        raise BokehError(f"its pixel aspect ratio is {header['pixelAspectRatio']:g}; save it with square pixels.")
    if (
        is_colour
        and len(channels) >= 3
        and not np.allclose(header.get("chromaticities", _REC_709), _REC_709, atol=1e-3)
    ):
        samples[..., :3] = samples[..., :3] @ _to_rec_709(header["chromaticities"]).T
        notes.append("converted from its own primaries to sRGB's")
    return Decoded(
        samples,
        "EXR",
        lossy=any(name in str(header["compression"]) for name in _LOSSY),
        premultiplied="A" in channels[1:],
        name=f"{layer}.{channels[0]}".lstrip("."),
        has_depth_beside=has_depth_beside,
        notes=tuple(notes),
    )


def _choose(layers: Layers, wanted: Wanted) -> tuple[str, list[str], bool]:
    """Return the layer to read, its channels, and whether a depth channel was passed over."""
    maps = {layer: channel for layer, names in layers.items() if (channel := _map_channel(layer, names))}
    pictures = {layer: channels for layer, names in layers.items() if (channels := _picture_channels(names))}
    # Alone, grey R, G and B may be a disparity map; beside layers or under --depth, a depth channel is meant.
    if wanted != "colour" and maps and (wanted == "depth" or "" not in pictures):
        if len(maps) > 1 and "" not in maps:
            raise BokehError(f"has several depth layers ({some(list(maps))}); save one.")
        layer = "" if "" in maps else next(iter(maps))
        return layer, [maps[layer]], False
    main = [""] if "" in pictures else list(filter(_BEAUTY.search, pictures)) or list(pictures)
    if len(main) == 1 and "RY" in layers[main[0]]:
        raise BokehError("luminance and chroma channels are not supported; save R, G and B.")
    if len(main) == 1:
        return main[0], pictures[main[0]], bool(maps)
    every = [(layer, name) for layer, names in layers.items() for name in names]
    if len(every) > 1:
        raise BokehError(f"has channels {some(['.'.join(filter(None, pair)) for pair in every])}; save one layer.")
    return every[0][0], [every[0][1]], False


def _map_channel(layer: str, names: dict[str, Any]) -> str | None:
    if "Z" in names and "X" not in names:  # beside X, Z is of a normal or a position
        return "Z"
    named = [name for name in names if _MAP.search(name)]
    return next(iter(named or [name for name in "VRYZ" if name in names and _MAP.search(layer)]), None)


def _picture_channels(names: dict[str, Any]) -> list[str]:
    colour = list("RGB") if names.keys() >= set("RGB") else ["Y"] if "Y" in names and "X" not in names else []
    return [*colour, "A"] if colour and "A" in names else colour


def _window(header: Any, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the window's corner and its size, each as (y, x)."""
    low, high = (np.array(corner[::-1], np.int64) for corner in header[name])
    return low, high - low + 1


def _displayed(samples: np.ndarray, header: Any, blank: float, notes: list[str]) -> np.ndarray:
    (start, size), (frame_start, frame) = _window(header, "dataWindow"), _window(header, "displayWindow")
    if (start == frame_start).all() and (size == frame).all():
        return samples
    notes.append(f"its display window is used: {frame[1]} x {frame[0]} px, where it stores {size[1]} x {size[0]}")
    out, offset = np.full((*frame, samples.shape[2]), blank, np.float32), start - frame_start
    low, high = offset.clip(0, frame), (offset + size).clip(0, frame)
    if (high > low).all():
        out[tuple(map(slice, low, high))] = samples[tuple(map(slice, low - offset, high - offset))]
    return out


def _to_xyz(chromaticities: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the matrix from the file's RGB to XYZ, and its white."""
    xy = np.reshape(chromaticities, (4, 2))
    xyz = np.column_stack([xy, 1 - xy.sum(1)]).T
    white = xyz[:, 3] / xyz[1, 3]
    return xyz[:, :3] * np.linalg.solve(xyz[:, :3], white), white


def _to_rec_709(chromaticities: Any) -> np.ndarray:
    """White stays white, by Bradford's transform; but CIE XYZ has no white of its own to adapt from."""
    (theirs, their_white), (ours, our_white) = _to_xyz(chromaticities), _to_xyz(_REC_709)
    if not np.allclose(chromaticities[:6], _XYZ_PRIMARIES):
        gains = np.diag((_BRADFORD @ our_white) / (_BRADFORD @ their_white))
        theirs = np.linalg.solve(_BRADFORD, gains @ _BRADFORD @ theirs)
    return np.linalg.solve(ours, theirs)
