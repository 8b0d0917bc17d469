"""Where the camera and the things of a solid scene are in each frame. A still scene is one frame, at rest.

Each frame is built as the camera at rest would see it, and is then moved as a whole into the view of that frame.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.spatial.transform import Rotation

from bokehbench.generator.clips import seconds, sway
from bokehbench.generator.recipe_keys import SolidRecipe
from bokehbench.generator.solid.layout import Camera, Margin, Thing, fits_in_depth, is_clear, silhouette, well_seen
from bokehbench.generator.solid.scene import Surface

_TRAVEL = 0.05, 0.09  # of the camera: how far what has disparity 1 moves in a second, as a share of `Frame.side`
_SHAKE = np.array([0.0012, 0.0012, 0.002])  # radians of each of two waves, about x, y and z
_SLIDE = 0.1, 0.2  # of a thing, in the picture: shares of `Frame.side` in a second
_SPIN = 0.4, 0.9  # radians in a second
_MOST_MOVING = 3
_SLOWINGS = (1.0,) * 8 + (0.6,) * 6 + (0.3,) * 4 + (0.0,) * 2  # of a thing's slide, in each try to find it room
_NEAREST = 1.2  # the largest disparity that any view has, just outside the frame


@dataclass(frozen=True, eq=False)
class Path:
    """The path of a hand-held camera that travels."""

    views: np.ndarray  # [frames, 4, 4]: from the coordinates of the camera at rest to those of each frame

    @classmethod
    def random(cls, recipe: SolidRecipe, camera: Camera, rng: np.random.Generator) -> Self:
        if not recipe.moves:
            return cls(np.tile(np.eye(4), (len(seconds(recipe)), 1, 1)))
        heading = rng.uniform(-0.4, 0.4) + math.pi * rng.integers(2)
        speed = rng.uniform(*_TRAVEL) / camera.focal
        places = np.outer(speed * sway(recipe, rng), [math.cos(heading), math.sin(heading), 0])
        places[:, 2] = rng.uniform(-0.06, 0.06) * sway(recipe, rng)
        waves = 2 * math.pi * (rng.uniform(0.5, 1.8, (2, 3)) * seconds(recipe)[:, None, None] + rng.random((2, 3)))
        angles = recipe.motion * _SHAKE * np.sin(waves).sum(1)
        angles[:, 1] += rng.uniform(0, 0.5) * places[:, 0]  # It turns back towards what it passes.
        # It stands back far enough that nothing comes nearer than at rest, which keeps every disparity under 1.
        places[:, 2] -= places[:, 2].max() + np.abs(angles[:, :2]).sum(1).max() * max(camera.extent) / camera.focal
        views = np.tile(np.eye(4), (recipe.frames, 1, 1))
        views[:, :3, :3] = Rotation.from_rotvec(angles).as_matrix()
        views[:, :3, 3:] = -views[:, :3, :3] @ places[..., None]
        return cls(views)

    def widened(self, margin: Margin, camera: Camera) -> Margin:
        """Return how far any lens looks past the frame at rest, from anywhere on the path."""
        half = 0.5 + np.array(margin)
        focal = np.array([camera.focal_x, camera.focal_y])
        rays = [(*(half * (x, y) / focal), 1, d) for x in (-1, 1) for y in (-1, 1) for d in (0, _NEAREST)]
        at_rest = np.linalg.inv(self.views) @ np.transpose(rays)
        reach = np.abs(at_rest[:, :2] / at_rest[:, 2:3]).max((0, 2)) * focal
        return Margin(*(margin + (reach - half).round(6).clip(min=0)).tolist())

    def seen(self, points: np.ndarray, t: int) -> np.ndarray:
        """Move points `[..., 3]` from the coordinates of the camera at rest to those of frame `t`."""
        return (points.reshape(-1, 3) @ self.views[t, :3, :3].T + self.views[t, :3, 3]).reshape(points.shape)

    def viewed(self, surfaces: Sequence[Surface], t: int) -> list[Surface]:
        return [replace(surface, points=self.seen(surface.points, t)) for surface in surfaces]

    def eye(self, t: int) -> np.ndarray:
        """Return where the camera is in frame `t`, in the coordinates of the camera at rest."""
        return np.linalg.inv(self.views[t])[:3, 3]


@dataclass(frozen=True, eq=False)
class Motion:
    camera: Camera  # at rest
    path: Path
    things: Sequence[Thing]  # at rest
    speeds: dict[int, np.ndarray]  # of each thing that moves, by its number: along x, along z, and of its yaw
    progress: np.ndarray  # [frames]: how many seconds' worth of those speeds the things have moved
    focused: Sequence[int]  # the numbers of the things that a lens may focus on, the nearest first
    focuses: Sequence[float]  # their disparities at rest

    @classmethod
    def random(
        cls,
        recipe: SolidRecipe,
        camera: Camera,
        things: Sequence[Thing],
        focuses: Sequence[float],
        rng: np.random.Generator,
    ) -> Self:
        """Choose paths for the nearest focused thing and up to two others.

        None touches another, or hides a focused thing.
        """
        path = Path.random(recipe, camera, rng)
        if not recipe.frames:
            return cls(camera, path, things, {}, np.zeros(1), (), ())
        seen = well_seen(np.stack([silhouette(camera, thing) for thing in things]))
        focused = [min(seen, key=lambda number: abs(seen[number] - focus)) for focus in focuses]
        motion = cls(camera, path, things, {}, sway(recipe, rng), focused, focuses)
        others = [number for number in rng.permutation(list(seen)).tolist() if number != focused[0]]
        for number in [focused[0], *others][: min(_MOST_MOVING, len(things) - 1)] if recipe.moves else ():
            motion = motion._with_moving(number, rng)
        return motion

    def _with_moving(self, number: int, rng: np.random.Generator) -> Self:
        distance = self.camera.to_camera(self.things[number].place)[2]
        for slowing in _SLOWINGS:
            heading = rng.uniform(0, 2 * math.pi)
            slide = slowing * rng.uniform(*_SLIDE) * distance / self.camera.focal
            spin = rng.uniform(*_SPIN) * rng.choice([-1, 1])
            speed = np.array([slide * math.cos(heading), 2 * slide * math.sin(heading), spin])
            tried = replace(self, speeds=self.speeds | {number: speed})
            if tried._has_room(number):
                return tried
        return self

    def _has_room(self, number: int) -> bool:
        poses = [self._posed(progress) for progress in np.linspace(self.progress.min(), self.progress.max(), 9)]
        for things in poses:
            moved = things[number]
            if not (is_clear(moved, things[:number] + things[number + 1 :]) and fits_in_depth(self.camera, moved)):
                return False
        ends = (np.stack([silhouette(self.camera, thing) for thing in things]) for things in (poses[0], poses[-1]))
        return all(well_seen(silhouettes).keys() >= set(self.focused) for silhouettes in ends)

    def _posed(self, progress: float) -> list[Thing]:
        things = list(self.things)
        for number, speed in self.speeds.items():
            x, z, yaw = progress * speed
            thing = things[number]
            things[number] = replace(thing, place=np.add(thing.place, (x, 0, z)), yaw=thing.yaw + yaw)
        return things

    def things_at(self, t: int) -> list[Thing]:
        return self._posed(self.progress[t])

    def targets(self, far: float) -> np.ndarray:
        """Return the disparity of each focused thing in each frame, and last that of scenery which is `far` at rest."""
        found = np.empty((len(self.focused) + 1, len(self.progress)))
        middle = np.array([0, 0.3, 0])  # of a model, roughly
        at_rest = [self.camera.to_camera(self.things[number].to_world(middle))[2] for number in self.focused]
        for t in range(len(self.progress)):
            things = self.things_at(t)
            points = [self.camera.to_camera(things[number].to_world(middle)) for number in self.focused]
            distances = self.path.seen(np.array([*points, (0, 0, 1 / far)]), t)[:, 2]
            distances[:-1] += np.reciprocal(self.focuses) - at_rest  # The focus lies on a thing's front.
            found[:, t] = 1 / distances
        return found

    @property
    def followed(self) -> int:
        """Return the first of the focused things that moves, as a row of `targets`."""
        return next((row for row, number in enumerate(self.focused) if number in self.speeds), 0)

    def steps(self, t: int) -> np.ndarray:
        """Return the matrices that take each `Surface.body` from frame `t` to the next one, `[bodies, 4, 4]`."""
        before, after = (self.path.views[frame] @ self._placings(frame) for frame in (t, t + 1))
        return after @ np.linalg.inv(before)

    def _placings(self, t: int) -> np.ndarray:
        """Return the matrix from each body's own coordinates to those of the camera at rest."""
        placings = np.tile(np.eye(4), (1 + len(self.things), 1, 1))
        for placing, thing in zip(placings[1:], self.things_at(t)):
            *ends, origin = self.camera.to_camera(thing.to_world(np.eye(4)[:, :3]))
            placing[:3] = np.transpose([*(ends - origin), origin])
        return placings
