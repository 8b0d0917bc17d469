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
    """Return a copy, with 8- and 16-bit integers divided by their type's maximum and anything else as it is."""
    values = np.ascontiguousarray(samples).astype(np.float32)
    if samples.dtype in (np.uint8, np.uint16):
        values /= np.iinfo(samples.dtype).max
    return values


def to_bytes(samples: np.ndarray) -> np.ndarray:
    """Return samples of any depth rounded to 8 bits. Those that have 8 already are not copied."""
    return samples if samples.dtype == np.uint8 else np.rint(to_unit(samples).clip(0, 1) * 255).astype(np.uint8)


def from_array(samples: np.ndarray) -> Tensor:
    """Turn samples [H, W, C] into a float32 image [C, H, W]."""
    return torch.from_numpy(to_unit(samples.transpose(2, 0, 1)))


def quantise(image: Tensor) -> Tensor:
    """Round to the nearest 8-bit level."""
    return image.clamp(0, 1).mul_(255).round_().div_(255)


def to_array(image: Tensor) -> np.ndarray:
    """Convert a [C, H, W] image to rounded uint8 [H, W, C]."""
    return np.stack(list(image.detach().clamp(0, 1).mul_(255).round_().byte().cpu().numpy()), -1)


def to_deep_array(image: Tensor) -> np.ndarray:
    """Return a [C, H, W] image as rounded uint16 [H, W, C]."""
    return np.stack([np.rint(channel.clip(0, 1) * 65535).astype(np.uint16) for channel in image.cpu().numpy()], -1)


def resize(image: Tensor, size: tuple[int, int]) -> Tensor:
    """Resize [C, H, W] or [B, C, H, W] bilinearly, with antialiasing when it shrinks."""
    if tuple(image.shape[-2:]) == tuple(size):
        return image
    if image.ndim == 3:
        return resize(image[None], size)[0]
    return functional.interpolate(image, size, mode="bilinear", antialias=size[0] < image.shape[-2])


def shape_at(shape: tuple[int, int], long_side: int) -> tuple[int, int]:
    height, width = (max(1, round(side * long_side / max(shape))) for side in shape)
    return height, width


def shrink(values: Tensor, shape: tuple[int, int]) -> Tensor:
    """Shrink [C, H, W] by taking the mean over the area of each new pixel."""
    for axis, count in zip((1, 2), shape):
        edges = torch.linspace(0, values.shape[axis], count + 1, dtype=torch.float64)
        before = (edges[:, None] - torch.arange(values.shape[axis])).clamp(0, 1)  # the share of each old pixel
        weights = (before.diff(dim=0) * count / values.shape[axis]).float().to_sparse()
        moved = values.movedim(axis, 0)
        values = (weights @ moved.flatten(1)).unflatten(1, moved.shape[1:]).movedim(0, axis)
    return values.contiguous()


def shrink_picture(image: Tensor, shape: tuple[int, int], gamma: float) -> Tensor:
    """Shrink a picture in linear light, as a sensor with larger pixels would, and round it to 8 bits."""
    return quantise(shrink(image**gamma, shape) ** (1 / gamma))


def png_bytes(samples: np.ndarray) -> bytes:
    """Encode a PNG quickly, by run-length coding of row differences, which suits blurred pictures."""
    png = imagecodecs.PNG
    samples = (samples[..., 0] if samples.shape[2:] == (1,) else samples).copy(
        order="C"
    )  # a side of 1 may have any stride
    return bytes(imagecodecs.png_encode(samples, level=1, strategy=png.STRATEGY.RLE, filter=png.FILTER.UP))


def npy_bytes(values: np.ndarray) -> bytes:
    buffer = io.BytesIO()
    np.save(buffer, np.ascontiguousarray(values))
    return buffer.getvalue()


def can_write(path: Path) -> bool:
    return path.suffix.lower() in _WRITERS


def writer_for(path: Path) -> str:
    if not can_write(path):
        raise BokehError(f"{path}: cannot write this kind of file; end its name in {', '.join(_WRITERS)}.")
    return _WRITERS[path.suffix.lower()]


def save_disparity(disparity: Tensor, path: Path) -> None:
    """Save a map as float32 if the name ends in .npy, and otherwise as a 16-bit PNG."""
    values = disparity.cpu().numpy()
    is_array = path.suffix.lower() == ".npy"
    files.write(
        path, npy_bytes(values) if is_array else png_bytes(np.rint(values.clip(0, 1) * 65535).astype(np.uint16))
    )


def save_image(image: Tensor, path: Path) -> None:
    kind, samples = writer_for(path), to_array(image)
    with files.atomic(path) as file:
        if kind == "PNG":
            file.write(png_bytes(samples))
        else:
            Image.fromarray(samples).save(file, kind, **({} if kind == "TIFF" else {"quality": 95}))
