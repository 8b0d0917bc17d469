"""Registering a target on its photo, by shift, scale and rotation.

A blur moves no detail, so correlating tiles finds the place roughly, whatever the blur. Once a lens is fitted, the
place is refined against the photo under that lens.
"""

import cmath
import math
import warnings
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import ndimage, optimize
from skimage import filters, measure, registration, transform

_MOST_MOVE = 0.1  # of the long side, at any corner
_TILES = 4  # along the long side, which overlap by half
_LEAST_POINTS, _POINTS = 50, 20_000
_NEGLIGIBLE_PX = 0.15
_CLEARLY_BETTER = 0.005  # of a correlation


class Placement(NamedTuple):
    """The photo's point z is at `turn` z + `offset` in the target. z is x + iy from the centre, in long sides."""

    turn: complex = 1
    offset: complex = 0

    def sources(self, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """[2, ...]: the row and the column in the target of these pixels of the photo."""
        centre = complex(shape[1] - 1, shape[0] - 1) / 2
        found = self.turn * (columns + 1j * rows - centre) + self.offset * max(shape) + centre
        return np.stack([found.imag, found.real])

    def moved(self, target: np.ndarray, order: int = 1) -> np.ndarray:
        """[H, W], laid on the photo. Its edge is repeated."""
        corner = self.sources(np.zeros(()), np.zeros(()), target.shape)
        if self.turn == 1 and np.allclose(corner, corner.round()):
            return ndimage.shift(target, -corner.round(), order=0, mode="nearest")
        matrix = [[self.turn.real, self.turn.imag], [-self.turn.imag, self.turn.real]]
        return ndimage.affine_transform(target, matrix, corner, order=order, mode="nearest")

    def farthest_move(self, shape: tuple[int, ...]) -> float:
        """In px."""
        corners = np.array(list(product((0, shape[0] - 1), (0, shape[1] - 1)))).T
        return float(np.hypot(*(self.sources(corners[0], corners[1], shape) - corners)).max())

    def is_plausible(self, shape: tuple[int, ...]) -> bool:
        return self.farthest_move(shape) < _MOST_MOVE * max(shape)

    def snapped(self, shape: tuple[int, ...]) -> "Placement":
        """A move by whole pixels needs no resampling, which would soften the target."""
        whole = complex(round(self.offset.real * max(shape)), round(self.offset.imag * max(shape))) / max(shape)
        is_near = Placement(self.turn, self.offset - whole).farthest_move(shape) < _NEGLIGIBLE_PX
        return Placement(1, whole) if is_near else self

    def frame(self, shape: tuple[int, ...]) -> tuple[float, float, float, float]:
        """Left, top, right and bottom of the photo's part that the target covers, as shares of the sides."""
        size = complex(shape[1], shape[0]) / max(shape)
        corners = np.array([[-size.real, size.real]]) / 2 + 1j * np.array([[-size.imag], [size.imag]]) / 2
        seen = (corners - self.offset) / self.turn
        x, y = (0.5 + seen.real / size.real).clip(0, 1).round(6), (0.5 + seen.imag / size.imag).clip(0, 1).round(6)
        return float(x[:, 0].max()), float(y[0].max()), float(x[:, 1].min()), float(y[1].min())

    def undone(self, shape: tuple[int, ...]) -> tuple[complex, float, float]:
        """The shift in px, the scale and the degrees that move the target onto the photo."""
        return -self.offset / self.turn * max(shape), 1 / abs(self.turn), -math.degrees(cmath.phase(self.turn))


def rough_placement(photo: np.ndarray, target: np.ndarray) -> tuple[Placement, float]:
    """Of two maps of structure, [H, W]; and how alike they then are, from 0 for two scenes to 1."""
    guesses = [guess for guess in (Placement(), *_from_tiles(photo, target)) if guess.is_plausible(photo.shape)]
    likenesses = [_likeness(photo, guess.moved(target)) for guess in guesses]
    return guesses[int(np.argmax(likenesses))], max(likenesses)


def _from_tiles(photo: np.ndarray, target: np.ndarray) -> list[Placement]:
    photo, target = (_band(picture, 1.0, 6.0) for picture in (photo, target))
    side = min(max(photo.shape) // _TILES, min(photo.shape) // 2)
    window = filters.window("hann", (side, side)) ** 0.5
    centre = (np.array(photo.shape) - side) / 2
    places, moves = [], []
    with warnings.catch_warnings(action="ignore"):  # a flat tile, or a set of tiles with no consensus
        for top, left in product(*(range(0, length - side + 1, side // 2) for length in photo.shape)):
            tiles = (window * picture[top : top + side, left : left + side] for picture in (target, photo))
            moves.append(registration.phase_cross_correlation(*tiles, upsample_factor=4, normalization=None)[0][::-1])
            places.append(((top, left) - centre)[::-1])
        ends = np.array(places), np.add(places, moves)
        model, _ = measure.ransac(ends, transform.SimilarityTransform, 2, 1.0, max_trials=200, rng=0)
    found = [Placement(1, complex(*np.median(moves, 0)) / max(photo.shape))]
    if model and np.isfinite(model.params).all():
        found.append(Placement(complex(*model.params[:2, 0]), complex(*model.params[:2, 2]) / max(photo.shape)))
    return found


def _band(picture: np.ndarray, fine: float, coarse: float) -> np.ndarray:
    """Its detail between two sizes. Strong detail is held down, since a bokeh ball has no partner in the photo."""
    detail = ndimage.gaussian_filter(picture, fine) - ndimage.gaussian_filter(picture, coarse)
    return np.tanh(detail / (2 * np.abs(detail).mean() + 1e-6))


def _likeness(photo: np.ndarray, target: np.ndarray) -> float:
    """Their correlation, at whichever size of detail the blur has left the most alike."""
    correlations = []
    for size in (0.7, max(photo.shape) / 200, max(photo.shape) / 80):
        correlations.append(_correlation(*(_band(picture, size, 3 * size).ravel() for picture in (photo, target))))
    return max(correlations)


def _correlation(ours: np.ndarray, theirs: np.ndarray) -> float:
    """Of two bands, whose means are 0. Two flat ones are alike."""
    return float((ours @ theirs + 1e-6) / (np.linalg.norm(ours) * np.linalg.norm(theirs) + 1e-6))


class Guide(NamedTuple):
    """What a target is laid on. All are [H, W]."""

    model: np.ndarray  # the structure of the photo under the fitted lens
    trusted: np.ndarray  # where plain disc blurs are a fair model
    sharp: np.ndarray  # what is in focus, with its outline


def refined(start: Placement, guide: Guide, target: np.ndarray) -> Placement:
    """The whole frame fixes scale and rotation best. But a wide blur can mislead, so that fit has two rivals.

    They are the fit of what is in focus, and no move at all. The finest detail decides between them.
    """
    found = _least_squares(start, guide.model, target, guide.trusted)
    fine = _band(guide.model, 0.7, 2).ravel()

    @cache
    def likeness(placement: Placement) -> float:
        return _correlation(fine, _band(placement.moved(target, order=3), 0.7, 2).ravel())

    for rival in (_least_squares(Placement(), guide.model, target, guide.sharp), Placement()):
        margin = _CLEARLY_BETTER if rival != Placement() else 0
        if likeness(rival) > likeness(found) + margin:
            found = rival
    return found


def _least_squares(start: Placement, model: np.ndarray, target: np.ndarray, usable: np.ndarray) -> Placement:
    """A robust fit, on the usable pixels that have the most detail in both pictures."""
    model, target = (ndimage.gaussian_filter(one, 0.8) - ndimage.gaussian_filter(one, 3) for one in (model, target))
    detail = np.minimum(
        *(np.hypot(*np.gradient(ndimage.gaussian_filter(one, 1))) for one in (model, start.moved(target)))
    )
    inside = start.moved(np.pad(np.ones(np.subtract(model.shape, 12), np.float32), 6)) > 0.99
    inside[:4] = inside[-4:] = inside[:, :4] = inside[:, -4:] = False
    detail = ndimage.uniform_filter(detail, 5) * inside * usable
    count = min(_POINTS, model.size // 4, int(np.count_nonzero(detail > 0)))
    if count < _LEAST_POINTS:
        return start
    rows, columns = np.unravel_index(np.argpartition(detail.ravel(), -count)[-count:], model.shape)
    spline, wanted = ndimage.spline_filter(target, mode="nearest"), model[rows, columns]
    side = max(model.shape)

    def placement(moves_px: np.ndarray) -> Placement:
        return Placement(start.turn + 2 * complex(*moves_px[:2]) / side, start.offset + complex(*moves_px[2:]) / side)

    def errors(moves_px: np.ndarray) -> np.ndarray:
        places = placement(moves_px).sources(rows, columns, model.shape)
        return ndimage.map_coordinates(spline, places, mode="nearest", prefilter=False) - wanted

    found = np.zeros(4)
    for _ in range(2):  # the second pass knows better which errors are large
        noise = float(np.median(np.abs(errors(found)))) + 1e-4
        found = optimize.least_squares(errors, found, loss="cauchy", f_scale=noise, xtol=1e-3, max_nfev=30).x
    return placement(found) if placement(found).is_plausible(model.shape) else start
