"""Any supported file to upright samples at their stored depth. The content decides, not the suffix."""

import io
import math
import re
import warnings
import zipfile
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path, PurePath
from typing import IO

import imagecodecs
import numpy as np
import tifffile
from PIL import ExifTags, Image, ImageCms, ImageOps, UnidentifiedImageError

from bokehbench.base.members import read_member
from bokehbench.errors import BokehError, describe, import_extra, log, some
from bokehbench.images.decoded import MAX_PIXELS, Decoded, Wanted, check_size
from bokehbench.images.exr import read_exr
from bokehbench.images.spaces import profile_of

_PILLOW_FORMATS = ("PNG", "JPEG", "WEBP", "BMP", "GIF", "PPM", "TIFF")
_SUFFIXES = {"png", "jpg", "jpeg", "jpe", "jfif", "mpo", "webp", "bmp", "gif", "ppm", "pgm", "tif", "tiff"}
_SUFFIXES |= {"heic", "heif", "hif", "avif", "exr", "pfm", "npy", "npz"}
_HEIF_BRANDS = (b"ftyphei", b"ftyphev", b"ftypmif", b"ftypmsf")
_TIFF_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_ORIENTATION, _DNG_VERSION = 274, 50706
_ANIMATED = ("GIF", "PNG", "WEBP", "AVIF")  # in other formats, further pictures are pages or previews
_HEAD_BYTES = 2**18
_JPEG_IN_TIFF = (6, 7, 34892)
_ARRAY_NAMES = {"depth": ("depth", "depth_map", "depths"), "disparity": ("disparity", "disp", "inverse_depth")}


@dataclass(frozen=True)
class Member:
    """A file held in memory, from an archive."""

    name: str
    data: bytes

    def __str__(self) -> str:
        return self.name


def has_picture_suffix(path: PurePath) -> bool:
    return path.suffix[1:].lower() in _SUFFIXES


def is_picture(path: Path) -> bool:
    """Return whether a file found in a folder is meant as a picture, by its suffix or its first bytes."""
    if has_picture_suffix(path):
        return True
    with path.open("rb") as file:
        head = file.read(12)
    return head.startswith((b"\x89PNG", b"\xff\xd8\xff", *_TIFF_MAGIC)) or head[8:] == b"WEBP"


def decode(source: Path | Member, wanted: Wanted = "colour", *, least_side: int = 0) -> Decoded:
    try:
        with io.BytesIO(source.data) if isinstance(source, Member) else source.open("rb") as file:
            head = file.read(32)
            file.seek(0)
            decoded = _by_content(file, head, wanted, least_side)
    except BokehError as error:
        raise BokehError(f"{source}: {error}") from error
    except UnidentifiedImageError as error:
        raise BokehError(f"{source}: not a picture that bokehbench reads; save it as PNG.") from error
    except Image.DecompressionBombError as error:
        raise BokehError(f"{source}: over the limit of {MAX_PIXELS // 10**6} megapixels; shrink it.") from error
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise BokehError(f"{source}: {error.strerror}; check the path.") from error
    except Exception as error:  # each codec has error types of its own
        raise BokehError(f"{source}: damaged or cut short ({describe(error)}); replace it.") from error
    samples = decoded.samples.astype(decoded.samples.dtype.newbyteorder("="), copy=False)
    samples = samples[..., None] if samples.ndim == 2 else samples
    if samples.ndim != 3 or samples.shape[2] > 4 or not samples.size:
        raise BokehError(f"{source}: has shape {decoded.samples.shape}; give one picture, [H, W] or [H, W, C].")
    for note in decoded.notes:
        log.warning("%s: %s", source, note)
    return replace(decoded, samples=samples)


def _by_content(file: IO[bytes], head: bytes, wanted: Wanted, least_side: int) -> Decoded:
    if head.startswith(b"version https://git-lfs"):
        raise BokehError("is a git-lfs pointer, not the picture; run `git lfs pull` in its clone.")
    if head.startswith(b"\x93NUMPY"):
        return _npy(file)
    if head.startswith(b"PK\x03\x04"):
        return _npz(file, wanted)
    if head.startswith((b"PF", b"Pf")):
        return _pfm(file)
    if head.startswith(b"\x76\x2f\x31\x01"):
        return read_exr(file, wanted)
    if head.startswith(_TIFF_MAGIC) and (deep := _deep_tiff(file, head)):
        return deep
    formats: tuple[str, ...] = _PILLOW_FORMATS
    if head[4:].startswith(b"ftypavi"):
        formats = ("AVIF",)
    elif head[4:].startswith(_HEIF_BRANDS):
        import_extra("pillow_heif", "heic", "reading HEIC").register_heif_opener()
        formats = ("HEIF",)
    file.seek(0)
    with warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning):
        picture = Image.open(file, formats=formats)
        check_size(*picture.size)
        if least_side and picture.format in ("JPEG", "MPO"):
            picture.draft(None, (least_side, least_side))
        return _pillow(picture, file, wanted)


def upright(samples: np.ndarray, orientation: int) -> np.ndarray:
    if orientation in (5, 6, 7, 8):
        samples = samples.swapaxes(0, 1)
    return samples[:: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1]


def _pillow(picture: Image.Image, file: IO[bytes], wanted: Wanted) -> Decoded:
    kind = "JPEG" if picture.format == "MPO" else str(picture.format)
    if kind in _ANIMATED and getattr(picture, "is_animated", False):
        raise BokehError("is an animation; save one of its frames as a picture.")
    if kind == "PNG":
        return _png(picture, file, wanted)
    file.seek(0)
    head, exif = file.read(_HEAD_BYTES), picture.getexif()
    icc, f_number = profile_of(picture, head, exif) if wanted == "colour" else None, _f_number(exif)
    orientation, lossy, notes = exif.get(_ORIENTATION, 1), _is_lossy(picture, file), list[str]()
    orientation = picture.info.get("original_orientation") or orientation  # HEIF's reader has turned it already
    ImageOps.exif_transpose(picture, in_place=True)
    if picture.mode == "CMYK" and icc:
        if icc[16:20] == b"CMYK":
            profiles = ImageCms.ImageCmsProfile(io.BytesIO(icc)), ImageCms.createProfile("sRGB")
            picture = ImageCms.profileToProfile(picture, *profiles, outputMode="RGB") or picture
        else:
            notes.append("its colour profile is not for CMYK, so it is dropped")
        icc = None
    if kind == "HEIF" and picture.info.get("bit_depth", 8) > 8:  # through Pillow, it would be cut to 8 bits
        file.seek(0)
        samples = np.array(import_extra("pillow_heif", "heic", "reading HEIC").open_heif(file, False))
    elif picture.mode.startswith("I"):
        samples = np.asarray(picture).astype(np.uint16)
    elif picture.mode not in ("L", "LA", "RGB", "RGBA") or "transparency" in picture.info:
        samples = np.asarray(picture.convert("RGBA" if picture.has_transparency_data else "RGB"))
    else:
        samples = np.asarray(picture)
    return Decoded(samples, kind, icc, lossy, orientation, f_number=f_number, notes=tuple(notes))


def _f_number(exif: Image.Exif) -> float | None:
    """Return the f-number in a photo's EXIF, if it has one. A lens with no contacts leaves 0 there."""
    stated = exif.get_ifd(ExifTags.IFD.Exif).get(ExifTags.Base.FNumber)
    return round(float(stated), 2) if isinstance(stated, Real) and 0 < float(stated) < math.inf else None


def _is_lossy(picture: Image.Image, file: IO[bytes]) -> bool:
    if picture.format == "WEBP":  # its first chunk of pixels says which codec it has
        file.seek(12)
        while len(chunk := file.read(8)) == 8 and chunk[:4] not in (b"VP8 ", b"VP8L"):
            size = int.from_bytes(chunk[4:], "little")
            file.seek(size + size % 2, io.SEEK_CUR)
        return chunk[:4] != b"VP8L"
    if picture.format == "TIFF" and picture.getexif().get(259) in _JPEG_IN_TIFF:
        return True
    return picture.format in ("JPEG", "MPO", "HEIF", "AVIF", "GIF") or picture.mode == "P"


def _png(picture: Image.Image, file: IO[bytes], wanted: Wanted) -> Decoded:
    """Pillow would cut 16-bit colour to 8 bits, so it reads only the metadata."""
    file.seek(0)
    data, info = file.read(), picture.info
    exif = picture.getexif() if b"eXIf" in data or "exif" in info else Image.Exif()
    orientation = exif.get(_ORIENTATION, 1)
    samples = upright(imagecodecs.png_decode(data), orientation)
    if wanted != "colour" and samples.dtype == np.uint16 and {"near", "far"} <= info.keys():
        # MoGe: 0 is unknown, 65535 the sky, and the rest is logarithmic from near to far.
        near, far = float(info["near"]), float(info["far"])
        distance = np.where(samples == 65535, np.inf, near * (far / near) ** ((samples - 1.0) / 65533))
        return Decoded(np.where(samples == 0, np.nan, distance), "PNG", orientation=orientation, is_distance=True)
    icc = profile_of(picture, data.partition(b"IDAT")[0], exif) if wanted == "colour" else None
    return Decoded(samples, "PNG", icc, picture.mode == "P", orientation, f_number=_f_number(exif))


def _deep_tiff(file: IO[bytes], head: bytes) -> Decoded | None:
    """Read a TIFF of more than 8 bits a sample. Return None for the others, which Pillow reads well."""
    with tifffile.TiffFile(file) as tiff:
        page = tiff.pages.first
        if page.is_reduced or _DNG_VERSION in page.tags or head[8:10] == b"CR":
            raise BokehError(
                "is a raw file, whose first picture is only a preview; develop it, and save a TIFF or JPEG."
            )
        check_size(page.imagewidth, page.imagelength)
        if page.bitspersample <= 8:
            return None
        if page.photometric not in (0, 1, 2) or page.samplesperpixel > 4 or page.imagedepth > 1:
            raise BokehError("this TIFF is neither grey nor RGB; save it as one of those.")
        samples = np.moveaxis(page.asarray(), 0, -1) if page.axes.startswith("S") else page.asarray()
        if samples.dtype.kind == "u":
            top, stored_top = np.iinfo(samples.dtype).max, 2**page.bitspersample - 1
            if stored_top < top:
                samples = np.rint(samples * (top / stored_top)).astype(samples.dtype)
            if page.photometric == 0:
                samples = top - samples
            if page.extrasamples == (1,):  # the file says that its colour is premultiplied
                samples[..., :-1] = np.minimum(samples[..., :-1] / np.maximum(samples[..., -1:], 1), 1) * top
        orientation = page.tags.valueof(_ORIENTATION, 1)
        return Decoded(upright(samples, orientation), "TIFF", page.iccprofile, orientation=orientation)


def _npy(file: IO[bytes]) -> Decoded:
    major, _ = np.lib.format.read_magic(file)
    header = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    shape, _, dtype = header(file)
    if dtype.kind not in "buif":
        raise BokehError(f"holds {dtype} values, and pickles are never run; save an array of numbers.")
    check_size(*sorted(shape)[-2:])
    if math.prod(shape) > 4 * math.prod(sorted(shape)[-2:]):
        raise BokehError(f"has shape {shape}; give one picture, [H, W] or [H, W, C].")
    file.seek(0)
    samples = np.lib.format.read_array(file, allow_pickle=False)
    while samples.ndim > 2 and samples.shape[0] == 1:
        samples = samples[0]
    if samples.ndim == 3 and samples.shape[0] <= 4 < samples.shape[2]:
        samples = np.moveaxis(samples, 0, -1)
    return Decoded(samples, "NPY")


def _npz(file: IO[bytes], wanted: Wanted) -> Decoded:
    with zipfile.ZipFile(file) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
        known = [*_ARRAY_NAMES.get(wanted, ()), *_ARRAY_NAMES["disparity"], *_ARRAY_NAMES["depth"]]
        chosen = names if len(names) == 1 else [name for like in known for name in names if name.lower() == like]
        if not chosen:
            raise BokehError(f"holds {len(names)} arrays ({some(names)}); save one, or name one disparity or depth.")
        return replace(_npy(io.BytesIO(read_member(archive, f"{chosen[0]}.npy"))), name=chosen[0])


def _pfm(file: IO[bytes]) -> Decoded:
    header = re.match(rb"P([Ff])\s+(\d+)\s+(\d+)\s+(\S+)[ \t]*\r?\n", file.read(128))
    if not header:
        raise BokehError("its PFM header is damaged; replace it.")
    width, height, channels = int(header[2]), int(header[3]), 3 if header[1] == b"F" else 1
    check_size(width, height)
    file.seek(header.end())
    samples = np.frombuffer(file.read(4 * width * height * channels), "<f4" if float(header[4]) < 0 else ">f4")
    return Decoded(samples.reshape(height, width, channels)[::-1], "PFM")
