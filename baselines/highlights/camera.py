"""Random cameras, so that what is learned on made scenes carries over to real photos. Light is [H, W, 3], linear."""

import io
import math
from functools import cache

import numpy as np
from PIL import Image
from scipy import fft, ndimage

from bokehbench.baselines.highlights.network import GAMMA

_GLARES = 256  # different ones, each made once


def log_uniform(low: float, high: float, rng: np.random.Generator) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def lamps(side: int, rng: np.random.Generator) -> np.ndarray:
    """Return a few lamps of one kind on black, with their glare.

    Some are oval or soft, and some are only about white.
    """
    light, (rows, columns) = np.zeros((side, side, 3), np.float32), np.ogrid[:side, :side]
    size, is_dim = log_uniform(0.8, 7, rng), rng.random() < 0.2
    level = log_uniform(0.7, 2, rng) if is_dim else log_uniform(3, 200, rng)
    warm = np.array([1, 0.6, 0.25]) ** rng.uniform(0, 0.2 if is_dim else 1.6) if rng.random() < 0.75 else None
    softness = rng.choice([1.0, 1.0, size])
    for _ in range(rng.integers(1, 9)):
        y, x = rng.uniform(0, side, 2)
        distance = np.hypot((rows - y) * log_uniform(0.75, 1.33, rng), columns - x, dtype=np.float32)
        cover = ((size * log_uniform(0.7, 1.4, rng) - distance) / max(softness, 1) + 0.5).clip(0, 1)
        colour = rng.permutation([1, rng.uniform(0.1, 1), rng.uniform(0.05, 0.5)]) if warm is None else warm
        light += cover[..., None] * (level * log_uniform(0.4, 2.5, rng) * colour).astype(np.float32)
    return with_glare(light, log_uniform(0.015, 0.15, rng), rng)


def with_glare(light: np.ndarray, share: float, rng: np.random.Generator) -> np.ndarray:
    """Spread a share of the light into a glare, whose tail wraps around the picture."""
    spectrum = _glare(len(light), int(rng.integers(_GLARES)))
    spread = fft.irfft2(fft.rfft2(light, axes=(0, 1)) * spectrum[..., None], light.shape[:2], axes=(0, 1))
    return (1 - share) * light + share * spread.clip(min=0)


@cache
def _glare(side: int, number: int) -> np.ndarray:
    """Return the spectrum of a glare's tail. Half of the tails have the star spikes of a stopped-down lens."""
    rng = np.random.default_rng(number)
    offsets = fft.fftfreq(side, 1 / side)
    distance, angle = np.hypot(offsets, offsets[:, None]), np.arctan2(offsets[:, None], offsets)
    tail = (1 + (distance / log_uniform(1.2, 6, rng)) ** 2) ** -rng.uniform(1.2, 2)
    tail /= tail.sum()
    if number % 2:
        step = 2 * math.pi / rng.choice([6, 8, 10, 14, 18])
        aside = distance * np.sin((angle + rng.uniform(0, step)) % step - step / 2)
        spikes = np.exp(-((aside / rng.uniform(0.7, 1.5)) ** 2)) / (9 + distance**2)
        tail += rng.uniform(0.3, 2) * spikes / spikes.sum()
    return fft.rfft2(tail / tail.sum()).real.astype(np.float32)


def ideal_photo(light: np.ndarray) -> np.ndarray:
    """Return the light encoded and clipped, as the benchmark's pictures are."""
    return light.clip(0, 1) ** np.float32(1 / GAMMA)


def real_photo(light: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the light as a real camera stores it. It has a tone curve with a shoulder and noise, and may sharpen."""
    if rng.random() < 0.5:  # a sensor's channels leak into each other once one is full
        light = light + np.float32(rng.uniform(0, 0.3)) * (light.max(2, keepdims=True) - 1).clip(min=0)
    knee = rng.uniform(0.45, 0.95)
    white = knee + (1 - knee) * rng.uniform(1, 4)
    past_knee = ((light - knee) / (white - knee)).clip(0, 1)
    shoulder = 1 - (1 - past_knee) ** np.float32((white - knee) / (1 - knee))
    photo = ideal_photo(np.minimum(light, knee) + (1 - knee) * shoulder)
    if rng.random() < 0.4:
        photo += rng.uniform(0.2, 0.8) * (photo - ndimage.uniform_filter(photo, (3, 3, 1)))
    noise = rng.standard_normal((*photo.shape[:2], 1), np.float32) * log_uniform(0.001, 0.02, rng)
    return (photo + noise * (1.05 - photo)).clip(0, 1)


def stored(photo: np.ndarray, quality: int | None) -> np.ndarray:
    """Return the photo rounded to 8 bits, and compressed as a JPEG if a quality is given."""
    levels = np.rint(255 * photo).astype(np.uint8)
    if quality:
        file = io.BytesIO()
        Image.fromarray(levels).save(file, "JPEG", quality=quality)
        levels = np.asarray(Image.open(file))
    return levels / np.float32(255)
