"""Noticing a result that is a mistake rather than a weak method, and naming its likely cause.

It works on a grid of a scene's pixels. A mistake is proven if undoing it brings the pictures much nearer the truth.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from bokehbench.formats.rows import Suspicion
from bokehbench.metrics import psnr
from bokehbench.protocol.lens import Lens

_GRID = 96  # pixels a side, at least
_MUCH_DB, _WORSE_DB = 3.0, 0.5
_IDENTICAL_DB = 59.9  # `_decibels` ends at 60
_SHOWN_BLUR_DB = 45.0  # an input this near the truth is hard for any method to beat

# What undoes each mistake, for pictures [lenses, H, W, 3] and their gamma.
_CAUSES: dict[str, Callable[[np.ndarray, float], np.ndarray]] = {
    "red and blue are swapped (BGR); save RGB": lambda p, _: p[..., ::-1],
    "it is in linear light; raise it to 1/gamma": lambda p, gamma: p ** (1 / gamma),
    "it is raised to 1/gamma once too often; the input is display-encoded already": lambda p, gamma: p**gamma,
    "it is BGR in linear light; save RGB, raised to 1/gamma": lambda p, gamma: p[..., ::-1] ** (1 / gamma),
    "it was mapped from -1..1, though it was in 0..1": lambda p, _: 2 * p - 1,
    "it is in -1..1, and its lower half is clipped; map it to 0..1": lambda p, _: (p + 1) / 2,
    "it is a negative": lambda p, _: 1 - p,
    "it is upside down": lambda p, _: p[:, ::-1],
    "it is mirrored": lambda p, _: p[:, :, ::-1],
    "it is turned by 180 degrees": lambda p, _: p[:, ::-1, ::-1],
    "its rows and columns are swapped": lambda p, _: p.swapaxes(1, 2) if p.shape[1] == p.shape[2] else p,
}
_THE_TRUTH = "it is identical to the truth; were the exported targets given as predictions?"
_WORSE = "it is worse than the input itself; look at the pictures beside its rows"


def grid(picture: np.ndarray) -> np.ndarray:
    """Return a few pixels of uint8 [H, W, 3], chosen so that flipping the picture flips them."""
    for axis in (0, 1):
        side = picture.shape[axis]
        half = np.arange(0, (side + 1) // 2, max(1, side // _GRID))
        picture = picture.take(np.union1d(half, side - 1 - half), axis)
    return picture.astype(np.float32) / 255


def _decibels(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.vectorize(psnr.finish)(np.square(a - b).mean((-3, -2, -1)) + 1e-6)


def suspect(
    predictions: Mapping[int, np.ndarray], truths: Mapping[int, np.ndarray], sharp: np.ndarray, lenses: Sequence[Lens]
) -> Suspicion | None:
    """Say what seems wrong with one scene's pictures, which are given as grids by the lens's number."""
    numbers, every = list(predictions), list(truths)
    pictures, others = np.stack(list(predictions.values())), np.stack(list(truths.values()))
    own_truths = others[[every.index(number) for number in numbers]]
    own, unblurred = _decibels(pictures, own_truths), _decibels(sharp, others)
    if own.min() > _IDENTICAL_DB > unblurred.min():
        return Suspicion(cause=_THE_TRUTH, is_proven=True)
    gamma = lenses[0].gamma
    gains = {cause: (_decibels(undo(pictures, gamma), own_truths) - own).mean() for cause, undo in _CAUSES.items()}
    if max(gains.values()) > _MUCH_DB:
        return Suspicion(cause=max(gains, key=gains.__getitem__), is_proven=True)
    fits = np.stack([_decibels(picture, others) for picture in pictures])
    # Any picture with too little blur is nearest the least blurred truth. That counts only if it beats the input there.
    best = fits.argmax(1)
    astray = (fits.max(1) > own + _MUCH_DB) & (fits.max(1) > unblurred[best] + 1)
    if astray.mean() >= 0.5:
        filed = np.array([every.index(number) for number in numbers])[astray]
        steps = (np.take(every, best[astray]) - np.take(every, filed)) % len(lenses)
        sharper = (unblurred[best[astray]] > unblurred[filed]).mean()
        return Suspicion(cause=_other_lens(np.minimum(steps, len(lenses) - steps), sharper))
    baseline = _decibels(sharp, own_truths)
    blurred = baseline < _SHOWN_BLUR_DB
    return Suspicion(cause=_WORSE) if blurred.any() and (baseline - own)[blurred].mean() > _WORSE_DB else None


def _other_lens(steps: np.ndarray, sharper: float) -> str:
    """`steps` holds how many lenses away each stray picture fits, and `sharper` the share that fit a sharper truth."""
    if sharper > 0.9:
        cause = "it has too little blur; blur * |disparity - focus| is a radius, in px of the full picture"
    elif sharper < 0.1:
        cause = "it has too much blur; is the radius taken for a diameter, or the disparity stretched?"
    elif (steps == (step := np.bincount(steps).argmax())).mean() > 0.7:
        cause = f"it may misread the focus, or its pictures may be shifted by {step} in the order of lenses.csv"
    else:
        cause = "are the pictures in the order of lenses.csv, and is larger disparity taken as nearer?"
    return f"it matches another lens's truth much better than its own: {cause}"
