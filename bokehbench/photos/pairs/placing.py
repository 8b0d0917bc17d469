"""Registering a target on its photo, by shift, scale and rotation.

A blur moves no detail, so correlating tiles finds the place roughly, whatever the blur. Once a lens is fitted, the
place is refined against the photo under that lens.
"""

import cmath
import math
import warnings
from collections.abc import Sequence
from functools import cache, lru_cache
from itertools import product
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import optimize
from skimage import measure, registration, transform

from bokehbench.photos.pairs.filters import Spline, gaussian, linear_grid

Pixels = TypeVar("Pixels", complex, np.ndarray)
_MOST_MOVE = 0.1  # of the long side, at any corner
_TILES = 4  # along the long side, which overlap by half
_LEAST_POINTS, _POINTS = 50, 20_000
_NEGLIGIBLE_PX = 0.15
_CLEARLY_BETTER = 0.005  # of a correlation


class Placement(NamedTuple):
    """The photo's point z is at `turn` z + `offset` in the target. z is x + iy from the centre, in long sides."""

    turn: complex = 1
    offset: complex = 0

    def sources(self, pixels: Pixels, shape: tuple[int, ...]) -> Pixels:
        """Return where the photo's pixels x + iy lie in the target."""
        centre = _centre(shape)
        return self.turn * (pixels - centre) + self.offset * max(shape) + centre

    def moved(self, target: np.ndarray, cubic: bool = False) -> np.ndarray:
        """Lay one channel of a target, `[H, W]`, on the photo. Its edge is repeated."""
        corner = self.sources(0j, target.shape)
        whole = complex(round(corner.real), round(corner.imag))
        is_whole = self.turn == 1 and abs(corner - whole) < 1e-6
        if cubic and not is_whole:
            return Spline(target).on_grid(corner, self.turn)
        return linear_grid(np.ascontiguousarray(target, np.float32), whole if is_whole else corner, complex(self.turn))

    def farthest_move(self, shape: tuple[int, ...]) -> float:
        """Return how far it moves any pixel at most, in px."""
        corners = np.array([complex(x, y) for x, y in product((0, shape[1] - 1), (0, shape[0] - 1))])
        return float(np.abs(self.sources(corners, shape) - corners).max())

    def is_plausible(self, shape: tuple[int, ...]) -> bool:
        return self.farthest_move(shape) < _MOST_MOVE * max(shape)

    def snapped(self, shape: tuple[int, ...]) -> "Placement":
        """A move by whole pixels needs no resampling, which would soften the target."""
        whole = complex(round(self.offset.real * max(shape)), round(self.offset.imag * max(shape))) / max(shape)
        is_near = Placement(self.turn, self.offset - whole).farthest_move(shape) < _NEGLIGIBLE_PX
        return Placement(1, whole) if is_near else self

    def frame(self, shape: tuple[int, ...]) -> tuple[float, float, float, float]:
        """Return the left, top, right and bottom of the part that the target covers, as shares of the photo's sides."""
        size = complex(shape[1], shape[0]) / max(shape)
        corners = np.array([[-size.real, size.real]]) / 2 + 1j * np.array([[-size.imag], [size.imag]]) / 2
        seen = (corners - self.offset) / self.turn
        x, y = (0.5 + seen.real / size.real).clip(0, 1).round(6), (0.5 + seen.imag / size.imag).clip(0, 1).round(6)
        return float(x[:, 0].max()), float(y[0].max()), float(x[:, 1].min()), float(y[1].min())

    def undone(self, shape: tuple[int, ...]) -> tuple[complex, float, float]:
        """Return the shift in px, the scale and the degrees that move the target onto the photo."""
        return -self.offset / self.turn * max(shape), 1 / abs(self.turn), -math.degrees(cmath.phase(self.turn))


def _centre(shape: tuple[int, ...]) -> complex:
    return complex(shape[1] - 1, shape[0] - 1) / 2


def rough_placement(photo: np.ndarray, target: np.ndarray) -> tuple[Placement, float]:
    """Align two maps of structure, [H, W]. Also return how alike they then are, from 0 for two scenes to 1."""
    guesses = [guess for guess in (Placement(), *_from_tiles(photo, target)) if guess.is_plausible(photo.shape)]
    bands = _bands(photo)
    likenesses = [_likeness(bands, _bands(guess.moved(target))) for guess in guesses]
    return guesses[int(np.argmax(likenesses))], max(likenesses)


def _from_tiles(photo: np.ndarray, target: np.ndarray) -> list[Placement]:
    photo, target = (_band(picture, 1.0, 6.0) for picture in (photo, target))
    side = min(max(photo.shape) // _TILES, min(photo.shape) // 2)
    offsets = np.linspace(-0.5, 0.5, side)
    window = np.cos(np.pi * np.hypot(offsets, offsets[:, None])).clip(0)  # the root of a round Hann window
    centre = (np.array(photo.shape) - side) / 2
    places, moves = [], []
    with warnings.catch_warnings(action="ignore"):  # a flat tile, or a set of tiles with no consensus
        for top, left in product(*(range(0, length - side + 1, side // 2) for length in photo.shape)):
            tiles = (window * picture[top : top + side, left : left + side] for picture in (target, photo))
            moves.append(registration.phase_cross_correlation(*tiles, upsample_factor=4, normalization=None)[0][::-1])
            places.append(((top, left) - centre)[::-1])
        ends = np.array(places), np.add(places, moves)
        model, _ = measure.ransac(
            ends, transform.SimilarityTransform, 2, 1.0, max_trials=200, stop_probability=0.9999, rng=0
        )
    found = [Placement(1, complex(*np.median(moves, 0)) / max(photo.shape))]
    if model and np.isfinite(model.params).all():
        found.append(Placement(complex(*model.params[:2, 0]), complex(*model.params[:2, 2]) / max(photo.shape)))
    return found


def _band(picture: np.ndarray, fine: float, coarse: float) -> np.ndarray:
    """Return the detail between two sizes. Strong detail is held down, since a bokeh ball is not in the photo."""
    detail = gaussian(picture, fine) - gaussian(picture, coarse)
    return np.tanh(detail / (2 * np.abs(detail).mean() + 1e-6))


def _bands(picture: np.ndarray) -> list[np.ndarray]:
    sizes = 0.7, max(picture.shape) / 200, max(picture.shape) / 80
    return [_band(picture, size, 3 * size).ravel() for size in sizes]


def _likeness(ours: Sequence[np.ndarray], theirs: Sequence[np.ndarray]) -> float:
    """Return the correlation of two pictures' bands, at whichever size of detail the blur has left the most alike."""
    return max(map(_correlation, ours, theirs))


def _correlation(ours: np.ndarray, theirs: np.ndarray) -> float:
    """Return the correlation of two bands whose means are 0. Two flat ones are alike."""
    return float((ours @ theirs + 1e-6) / (np.linalg.norm(ours) * np.linalg.norm(theirs) + 1e-6))


class Guide(NamedTuple):
    """What a target is laid on. All are [H, W]."""

    model: np.ndarray  # the structure of the photo under the fitted lens
    trusted: np.ndarray  # where plain disc blurs are a fair model
    sharp: np.ndarray  # what is in focus, with its outline


def refined(start: Placement, guide: Guide, target: np.ndarray) -> Placement:
    """Refine the placement.

    The whole frame fixes scale and rotation best, but a wide blur can mislead, so two other fits compete.

    They are the fit of what is in focus, and no move at all. The finest detail decides between them.
    """
    alignment = _Alignment(guide.model, target)
    found = alignment.best_near(start, guide.trusted)
    fine = _band(guide.model, 0.7, 2).ravel()

    @cache
    def likeness(placement: Placement) -> float:
        return _correlation(fine, _band(placement.moved(target, cubic=True), 0.7, 2).ravel())

    for rival in (alignment.best_near(Placement(), guide.sharp), Placement()):
        margin = _CLEARLY_BETTER if rival != Placement() else 0
        if likeness(rival) > likeness(found) + margin:
            found = rival
    return found


class _Alignment:
    """Robust least squares between the detail of a model and that of a target, both `[H, W]`."""

    def __init__(self, model: np.ndarray, target: np.ndarray) -> None:
        self.model, self.target = (gaussian(picture, 0.8) - gaussian(picture, 3) for picture in (model, target))
        self.model_slope = _slope(self.model)
        self.spline = Spline(self.target)

    def _telling_pixels(self, start: Placement, usable: np.ndarray) -> np.ndarray:
        """Return the flat indices of the usable pixels that have the most detail in both pictures."""
        detail = np.minimum(self.model_slope, _slope(start.moved(self.target)))
        inside = start.moved(np.pad(np.ones(np.subtract(detail.shape, 12), np.float32), 6)) > 0.99
        inside[:4] = inside[-4:] = inside[:, :4] = inside[:, -4:] = False
        detail = gaussian(detail, 1.4).ravel()
        candidates = np.flatnonzero((inside & usable).ravel() & (detail > 0))
        count = min(_POINTS, detail.size // 4)
        if len(candidates) <= count:
            return candidates
        return np.sort(candidates[np.argpartition(detail[candidates], -count)[-count:]])

    def best_near(self, start: Placement, usable: np.ndarray) -> Placement:
        shape = self.model.shape
        rows, columns = np.divmod(self._telling_pixels(start, usable), shape[1])
        if len(rows) < _LEAST_POINTS:
            return start
        pixels = columns + 1j * rows
        wanted = self.model[rows, columns]
        side = max(shape)
        levers = 2 * (pixels - _centre(shape)) / side

        def placement(moves_px: Sequence[float]) -> Placement:
            turn = start.turn + 2 * complex(*moves_px[:2]) / side
            return Placement(turn, start.offset + complex(*moves_px[2:]) / side)

        @lru_cache(maxsize=1)
        def sampled(*moves_px: float) -> tuple[np.ndarray, np.ndarray]:
            return self.spline.at(placement(moves_px).sources(pixels, shape))

        def errors(moves_px: np.ndarray) -> np.ndarray:
            return sampled(*moves_px)[0] - wanted

        def jacobian(moves_px: np.ndarray) -> np.ndarray:
            gradients = sampled(*moves_px)[1]
            turning = gradients * levers.conj()
            return np.stack([turning.real, turning.imag, gradients.real, gradients.imag]).T

        found = np.zeros(4)
        for _ in range(2):  # the second pass knows better which errors are large
            noise = float(np.median(np.abs(errors(found)))) + 1e-4
            fit = optimize.least_squares(errors, found, jacobian, loss="cauchy", f_scale=noise, xtol=1e-3, max_nfev=30)
            found = fit.x
        best = placement(found.tolist())
        return best if best.is_plausible(shape) else start


def _slope(picture: np.ndarray) -> np.ndarray:
    down, across = np.gradient(gaussian(picture, 1))
    return np.sqrt(down * down + across * across)
