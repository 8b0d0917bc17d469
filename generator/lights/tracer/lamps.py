"""Tracing all the lamps of a scene, and adding their balls to its pictures."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from bokehbench.base.devices import thread_map
from bokehbench.base.simd import kernel
from bokehbench.generator.lights.scene import Lamp, LightsScene
from bokehbench.generator.lights.tracer.balls import CELLS, FEWEST_CELLS, Ball, Grid, Shot, cells_for, lamp_points
from bokehbench.generator.lights.tracer.cpu import CpuLamps
from bokehbench.generator.solid.tracer.cpu import CpuRenderer
from bokehbench.protocol.aperture import ROUND
from bokehbench.protocol.frame import Frame
from bokehbench.protocol.lens import Lens

_LAMPS_AT_ONCE = 16  # bounds the memory of the balls that wait to be added
_POINTS_TO_SEE = 16  # on a lamp, to measure how much of it shows
_DOUBT = 0.03  # more than a coarse grid can change a lamp's shown share by


class Samples(NamedTuple):
    rays: int
    sky_rays: int
    lamp_points: int
    pattern: int = 0  # another one gives other samples
    for_training: bool = False  # then no mask is made, and a small blur gets fewer views and a coarser grid


class LampTracer(Protocol):
    def balls(self, lamp: Lamp, shots: Sequence[Shot]) -> list[Ball]:
        """Return the lamps' balls for each focus of each shot."""


class Placed(NamedTuple):
    """The part of a lamp's ball that lies inside the frame."""

    lamp: Lamp
    lens: int
    patch: tuple[slice, slice]  # its rows and columns
    shares: np.ndarray

    def add_to(self, light: np.ndarray) -> None:
        """`light` is [lenses, H, W, 3]."""
        _add_ball(light[self.lens], self.patch[0].start, self.patch[1].start, self.shares, self.lamp.power)


@kernel
def _add_ball(light: np.ndarray, top: int, left: int, shares: np.ndarray, power: np.ndarray) -> None:
    for y in range(shares.shape[0]):
        row = light[top + y, left:]
        for x in range(shares.shape[1]):
            for channel in range(3):
                row[x, channel] += shares[y, x] * power[channel]


def balls_of(
    tracer: LampTracer, lamps: Sequence[Lamp], lenses: Sequence[Lens], samples: Samples, frame: Frame
) -> Iterator[Placed]:
    """Yield each lamp's ball through each lens. The order is the same on any number of threads."""
    groups = dict[Lens, list[int]]()
    for number, lens in enumerate(lenses):
        groups.setdefault(replace(lens, focus=0), []).append(number)
    in_order = [number for numbers in groups.values() for number in numbers]

    def trace(lamp: Lamp) -> list[Placed]:
        shots = []
        for lens, numbers in groups.items():
            focuses = [lenses[number].focus for number in numbers]
            points = lamp_points(lamp, lens.blur, focuses, samples.lamp_points, samples.pattern)
            cells = cells_for(lamp, lens.blur, focuses) if samples.for_training else CELLS
            shots.append(Shot(points, Grid.over(lens.aperture, lens.blur, cells), focuses))
        balls = zip(in_order, tracer.balls(lamp, shots), strict=True)
        return [Placed(lamp, number, *_in_frame(ball, frame)) for number, ball in balls]

    for first in range(0, len(lamps), _LAMPS_AT_ONCE):
        for found in thread_map(trace, lamps[first : first + _LAMPS_AT_ONCE]):
            yield from found


def lamp_light(
    tracer: LampTracer, lamps: Sequence[Lamp], lenses: Sequence[Lens], samples: Samples, frame: Frame
) -> np.ndarray:
    """Return the lamps' light alone, [lenses, H, W, 3]."""
    light = np.zeros((len(lenses), *frame.shape, 3), np.float32)
    for ball in balls_of(tracer, lamps, lenses, samples, frame):
        ball.add_to(light)
    return light


def shown_shares(scene: LightsScene, exact_near: float | None = None) -> list[float]:
    """Return how much of each lamp the sharp view shows.

    A pinhole hardly needs a grid, so a coarse one is used. A share that is near `exact_near` is traced again on the
    full grid, so that it lies on the same side of that threshold as in the truth. Exactly a third of a lamp's points
    often show, and rounding then decides: a change to the order of these sums changes which lamps a scene keeps.
    """
    tracer = CpuLamps(CpuRenderer(scene.with_discs(shining=False).as_occluders()))

    def share(lamp: Lamp, cells: int) -> float:
        points = lamp_points(lamp._replace(light=np.ones(3)), 0, [0], _POINTS_TO_SEE, 0)
        (ball,) = tracer.balls(lamp, [Shot(points, Grid.over(ROUND, 0, cells), [0])])
        return float(_in_frame(ball, scene.solid.frame)[1].sum())

    def refined(lamp: Lamp) -> float:
        coarse = share(lamp, FEWEST_CELLS)
        return share(lamp, CELLS) if exact_near is not None and abs(coarse - exact_near) < _DOUBT else coarse

    return [refined(lamp) for lamp in scene.lamps]


def _in_frame(ball: Ball, frame: Frame) -> tuple[tuple[slice, slice], np.ndarray]:
    height, width = ball.shares.shape
    top, bottom = (min(max(y, 0), frame.height) for y in (ball.top, ball.top + height))
    left, right = (min(max(x, 0), frame.width) for x in (ball.left, ball.left + width))
    shares = ball.shares[top - ball.top :, left - ball.left :][: bottom - top, : right - left]
    return np.s_[top:bottom, left:right], shares
