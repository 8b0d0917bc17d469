"""Between tensors, arrays and the files that we write."""

import io
from pathlib import Path

import imagecodecs
import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn import functional

from bokehbench.base import files
from bokehbench.errors import BokehError

_WRITERS = {".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG", ".webp": "WEBP", ".tif": "TIFF", ".tiff": "TIFF"}


def to_unit(samples: np.ndarray) -> np.ndarray:
    """8- and 16-bit integers divided by their type's maximum; anything else as it is. Always a copy."""
    values = np.ascontiguousarray(samples).astype(np.float32)
    if samples.dtype in (np.uint8, np.uint16):
        values /= np.iinfo(samples.dtype).max
    return values


def from_array(samples: np.ndarray) -> Tensor:
    """[H, W, C] samples to a float32 [C, H, W] image."""
    return torch.from_numpy(to_unit(samples.transpose(2, 0, 1)))


def quantise(image: Tensor) -> Tensor:
    """Round to the nearest 8-bit level."""
    return image.clamp(0, 1).mul_(255).round_().div_(255)


def to_array(image: Tensor) -> np.ndarray:
    """A [C, H, W] image to rounded uint8 [H, W, C]."""
    return np.stack(list(image.detach().clamp(0, 1).mul_(255).round_().byte().cpu().numpy()), -1)


def resize(image: Tensor, size: tuple[int, int]) -> Tensor:
    """Bilinear resize of [C, H, W] or [B, C, H, W], antialiased when shrinking."""
    if tuple(image.shape[-2:]) == tuple(size):
        return image
    if image.ndim == 3:
        return resize(image[None], size)[0]
    return functional.interpolate(image, size, mode="bilinear", antialias=size[0] < image.shape[-2])


def png_bytes(samples: np.ndarray) -> bytes:
    """Lossless and quick: run-length coding of row differences suits blurred pictures."""
    png = imagecodecs.PNG
    samples = (samples[..., 0] if samples.shape[2:] == (1,) else samples).copy(
        order="C"
    )  # a side of 1 may have any stride
    return bytes(imagecodecs.png_encode(samples, level=1, strategy=png.STRATEGY.RLE, filter=png.FILTER.UP))


def npy_bytes(values: np.ndarray) -> bytes:
    buffer = io.BytesIO()
    np.save(buffer, np.ascontiguousarray(values))
    return buffer.getvalue()


def writer_for(path: Path) -> str:
    if path.suffix.lower() not in _WRITERS:
        raise BokehError(f"{path}: cannot write this kind of file; end its name in {', '.join(_WRITERS)}.")
    return _WRITERS[path.suffix.lower()]


def save_image(image: Tensor, path: Path) -> None:
    kind, samples = writer_for(path), to_array(image)
    with files.atomic(path) as file:
        if kind == "PNG":
            file.write(png_bytes(samples))
        else:
            Image.fromarray(samples).save(file, kind, **({} if kind == "TIFF" else {"quality": 95}))
