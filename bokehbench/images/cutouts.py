"""Cut-outs: a picture and its matte, as tools save them, to RGBA with straight alpha."""

from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage

from bokehbench.errors import BokehError
from bokehbench.images.colour import in_srgb
from bokehbench.images.decode import decode, upright
from bokehbench.images.decoded import Decoded
from bokehbench.images.encode import to_bytes, to_unit

FAINTEST = 2  # alpha up to this, of 255, is noise that background removers leave over the frame
_BLOCK_PX, _FAINTEST_BLOCK = 8, 4  # a block whose mean alpha is no greater holds only specks
_MOST_LABELS, _HIGHEST_LABEL = 32, 63  # of a segmentation mask
_MOST_TINT = 24  # in 8-bit levels, by which lossy coding may part the channels of a grey matte
_MOST_RINGING = 16  # in 8-bit levels, by which lossy coding may lift a pixel at an edge
_TURNED = range(2, 9)  # the EXIF orientations that move pixels
_LUMA = np.array([0.299, 0.587, 0.114], np.float32)


def read_cutout(path: Path, matte: Path | None = None, premultiplied: bool = False) -> np.ndarray:
    """Return straight RGBA, uint8 [H, W, 4], which is black wherever it is fully clear."""
    rgba = as_rgba(decode(path), path, matte, premultiplied)
    rgba.view(np.uint32)[...] *= rgba[..., 3:] > 0
    return rgba


def as_rgba(decoded: Decoded, path: Path, matte: Path | None = None, premultiplied: bool = False) -> np.ndarray:
    """Return a new uint8 array [H, W, 4]. With `premultiplied`, its colour has been divided by its alpha."""
    samples = in_srgb(decoded, path).samples
    if matte:
        alpha = read_matte(matte, path, decoded.samples.shape[:2], decoded.orientation)
    else:
        alpha = samples[..., 3] if samples.shape[2] == 4 else np.full(samples.shape[:2], 255, np.uint8)
    if matte or samples.shape[2] == 3:
        rgba = np.dstack([to_bytes(samples[..., :3]), to_bytes(alpha)])
    else:
        rgba = np.array(to_bytes(samples), order="C")
    if premultiplied and not decoded.premultiplied:  # or else it has been divided already
        rows, columns = np.nonzero((alpha > 0) & (to_unit(alpha) < 1))
        straight = to_unit(samples[rows, columns, :3]) / to_unit(alpha[rows, columns])[:, None]
        rgba[rows, columns, :3] = to_bytes(straight)
    return np.ascontiguousarray(rgba)


def trimmed(rgba: np.ndarray) -> np.ndarray:
    """Return a copy without the clear margin, and without the faint specks that would make the object seem larger."""
    blocks = Image.fromarray(rgba[..., 3]).reduce(_BLOCK_PX)
    box = blocks.point(lambda mean: mean > _FAINTEST_BLOCK).getbbox()
    if box is None:
        return rgba[:0, :0]
    left, top = (max(0, edge - 1) * _BLOCK_PX for edge in box[:2])
    right, bottom = ((edge + 1) * _BLOCK_PX for edge in box[2:])
    near = rgba[top:bottom, left:right]
    shown = near[..., 3] > FAINTEST
    rows, columns = np.flatnonzero(shown.any(1)), np.flatnonzero(shown.any(0))
    within = slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1)
    return (near.view(np.uint32)[within] * shown[within][..., None]).view(np.uint8)


def read_matte(matte: Path, path: Path, shape: tuple[int, ...], orientation: int) -> np.ndarray:
    """Return the alpha [H, W] that a file of its own gives to the picture `path`, which is upright at `shape`."""
    decoded = decode(matte)
    samples = decoded.samples
    if orientation in _TURNED and decoded.orientation not in _TURNED:
        if orientation < 5 or samples.shape[0] == samples.shape[1]:
            raise BokehError(
                f"{matte}: an EXIF tag turns {path.name} and not this matte, so they may not line up; "
                "save both upright, without the tag."
            )
        if samples.shape[:2] != shape:
            samples = upright(samples, orientation)
    if samples.shape[:2] != shape:
        raise BokehError(f"{matte}: its size differs from that of {path.name}; resize the matte.")
    if samples.dtype not in (np.uint8, np.uint16) and not 0 <= samples.min() <= samples.max() <= 255:
        raise BokehError(f"{matte}: its values span {samples.min():g}..{samples.max():g}; save a matte in 0..1.")
    if samples.dtype != np.uint8 and 1.5 < samples.max() <= 255:  # 8-bit values in a wider type
        samples = np.rint(samples).astype(np.uint8)
    if samples.shape[2] in (2, 4) and to_unit(samples[..., -1]).min() < 1:
        return samples[..., -1]
    alpha = _labels_as_opaque(_grey_of(samples, matte), matte)
    _check_not_inverted(alpha, matte)
    return alpha


def _grey_of(samples: np.ndarray, matte: Path) -> np.ndarray:
    """A palette shows each label in a colour of its own, on black."""
    if samples.shape[2] < 3:
        return samples[..., 0]
    picture = Image.fromarray(to_bytes(samples[..., :3]))
    colours = [colour for _, colour in picture.getcolors(_MOST_LABELS) or ()]
    tint = np.ptp(colours or np.asarray(picture)[::4, ::4], axis=-1).max()
    if tint <= _MOST_TINT:
        return samples[..., 0]
    if (0, 0, 0) not in colours:
        raise BokehError(f"{matte}: is in colour, so it is no matte; save the object as white on black.")
    return np.uint8(255) * (np.asarray(picture).max(2) > 0)


def _labels_as_opaque(grey: np.ndarray, matte: Path) -> np.ndarray:
    """Make every object of a segmentation mask opaque.

    They are numbered from 1, which would be read as nearly clear.
    """
    if grey.dtype.kind == "f":
        return grey
    counts = np.array(Image.fromarray(grey.clip(max=255).astype(np.uint8)).histogram())
    levels = np.flatnonzero(counts)
    if len(levels) > _MOST_LABELS or grey.max() > 255:
        return grey
    if len(levels) <= 2 or levels[-1] <= _HIGHEST_LABEL:
        background = levels[0] if len(levels) > 1 else 0
        return np.where(grey > background, np.uint8(255), np.uint8(0))
    if len(levels) == 3 and 120 <= levels[1] <= 135 and counts[levels[1]] > 0.02 * grey.size:
        raise BokehError(f"{matte}: has only black, grey and white, as a trimap does; give the matte itself.")
    if levels[-2] <= _HIGHEST_LABEL and counts[levels[1:-1]].sum() > counts[levels[-1]]:
        raise BokehError(
            f"{matte}: holds small labels beside {levels[-1]}, which may mark the object or pixels to ignore; "
            "save the object as white on black."
        )
    return grey.astype(np.uint8, copy=False)


def _check_not_inverted(alpha: np.ndarray, matte: Path) -> None:
    height, width = alpha.shape
    border = np.concatenate([alpha[0], alpha[-1], alpha[:, 0], alpha[:, -1]])
    middle = alpha[height * 3 // 8 : height * 5 // 8 + 1, width * 3 // 8 : width * 5 // 8 + 1]
    if to_unit(border).mean() > 0.75 and to_unit(middle).mean() < 0.5:
        raise BokehError(
            f"{matte}: is white around a black middle, so it seems to mark the background; invert it. "
            "If the object is a frame, save the matte as its picture's alpha channel."
        )


def looks_premultiplied(rgba: np.ndarray, *, lossy: bool = False) -> bool:
    """Return whether the colour of soft edges fades with alpha, from the brightness of what they surround to black."""
    if lossy:
        return _fades_through_ringing(rgba)
    soft = (rgba[..., 3] > 8) & (rgba[..., 3] < 200)
    edge = rgba[soft].astype(int)
    value, alpha = edge[:, :3].max(1), edge[:, 3]
    if len(edge) < 20 or np.mean(value > alpha + 1) > 0.01:
        return False
    inside = rgba[ndimage.maximum_filter(soft, 9) & (rgba[..., 3] >= 240)]
    if not len(inside):
        return False
    surrounded = np.median(inside[:, :3].max(1))
    telling = alpha < 0.7 * surrounded
    # A black outline or a drop shadow is dark too, but does not brighten with alpha.
    return bool(telling.sum() >= 10 and np.median(value[telling] / alpha[telling]) > 0.3 * surrounded / 255)


def _fades_through_ringing(rgba: np.ndarray) -> bool:
    """Lossy coding rings at edges and smears their colour, so this compares mean brightnesses along the whole edge."""
    edge = rgba[(rgba[..., 3] > 8) & (rgba[..., 3] < 248)]
    luma, alpha = edge[:, :3] @ _LUMA, edge[:, 3].astype(np.float32)
    is_outer, is_inner = alpha < 96, alpha > 160
    if min(is_outer.sum(), is_inner.sum()) < 10 or np.mean(luma > alpha + _MOST_RINGING) > 0.03:
        return False
    # Divided by alpha, premultiplied colour is about as bright in both parts. Straight colour is four times as bright
    # in the outer part, and a drop shadow is far darker there.
    outer, inner = (luma[part].sum() / alpha[part].sum() for part in (is_outer, is_inner))
    return bool(0.3 * inner < outer < 2.2 * inner)
