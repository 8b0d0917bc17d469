"""Scenes with lights as a pure function of (recipe, assets, index). They take turns at night and by day.

Any change in this folder that moves pixels needs a new LIGHTS_VERSION: it is part of every such dataset's id.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
from torch import Tensor

from bokehbench.formats.samples import Meta
from bokehbench.generator.clips import Action, motion_rng
from bokehbench.generator.lights import buildings, fixtures
from bokehbench.generator.lights.fixtures import Bulb, Fixture
from bokehbench.generator.lights.glare import Glare
from bokehbench.generator.lights.night import Night
from bokehbench.generator.lights.plants import Plant, plants
from bokehbench.generator.lights.scene import Lamp, LightsScene
from bokehbench.generator.lights.sky import sky_surface
from bokehbench.generator.lights.stage import NOMINAL_PX, Piece, Stage
from bokehbench.generator.lights.tracer.lamps import shown_shares
from bokehbench.generator.maker import Layout
from bokehbench.generator.recipe_keys import LightsRecipe
from bokehbench.generator.solid.assets import SolidAssets
from bokehbench.generator.solid.floor import Band, Shadow, draw_pattern, floor_bands
from bokehbench.generator.solid.flow import solid_flow
from bokehbench.generator.solid.layout import Camera, Thing, silhouette, well_seen
from bokehbench.generator.solid.lighting import LitThings
from bokehbench.generator.solid.motion import Motion, Path
from bokehbench.generator.solid.sampling import arrange, margin_of, random_sun
from bokehbench.generator.solid.scene import SolidScene, Surface
from bokehbench.protocol.frame import Frame

LIGHTS_VERSION = 1
LEAST_SHOWN = 1 / 3  # of a lamp, for it to count as seen in the sharp view
_MOST_SEEN, _SEEN_FOR_EACH_HIDDEN = 143, 20  # 150 lamps in all
_BEHIND_OBJECTS, _AMONG_LAMPS, _SKY = 0.16, 0.14, 0.02  # disparities


def draw_scene(recipe: LightsRecipe, assets: SolidAssets, index: int) -> Layout[LightsScene]:
    layout, looks, optics, lighting = (np.random.default_rng([recipe.seed, index, stream]) for stream in range(4))
    frame = recipe.frame
    camera = replace(Camera.random(layout, frame.extent), backdrop=_BEHIND_OBJECTS)
    things, names, _ = arrange(recipe, assets, camera, layout)
    silhouettes = np.stack([silhouette(camera, thing) for thing in things])
    focuses = _focuses(silhouettes)
    lenses, focus_layers = recipe.draw_lenses(focuses, optics, _SKY)
    gamma = lenses[0].gamma
    motion = Motion.random(recipe, camera, things, focuses, motion_rng(recipe, index))
    margin = motion.path.widened(margin_of(recipe), camera)
    is_night = recipe.night_only or index % 2 == 0
    stage = Stage(replace(camera, backdrop=_SKY), margin, random_sun(looks), is_night)
    lit = LitThings(motion, stage.sun, frame.side, gamma)

    greenery = list(plants(stage, looks))
    pieces = [piece for plant in greenery for piece in plant.pieces]
    pieces += [*buildings.houses(stage, looks), *buildings.fence(stage, looks)]
    fitted = _fixtures(stage, lit.standing, greenery, silhouettes, lighting)
    pieces += [piece for fixture in fitted for piece in fixture.pieces]
    scenery = _surface([piece for piece in pieces if not piece.glows], camera, gamma)
    glowing = [_surface([piece], camera, gamma) for piece in pieces if piece.glows]
    ground = list(_ground(stage, lit.standing_shadows(), greenery, frame, gamma, looks))
    sky, sky_rows = sky_surface(stage, frame, looks)
    if sky_rows:  # The camera may bring the sky farther down than it is at rest.
        sky_rows += math.ceil((margin.y - margin_of(recipe).y) * frame.height)

    def viewed(surfaces: Sequence[Surface], t: int) -> SolidScene:
        return SolidScene(frame, camera.focal * frame.side, motion.path.viewed(surfaces, t))

    def lamps_at(bulbs: Sequence[Bulb], solid: SolidScene, t: int) -> list[Lamp]:
        return [_lamp(bulb, camera.to_camera(bulb.place), motion.path, t, solid, recipe) for bulb in bulbs]

    middle = recipe.frames // 2
    objects = lru_cache(maxsize=1)(lambda t: list(lit.surfaces(t)))
    bulbs = [bulb for fixture in fitted for bulb in fixture.bulbs]
    sunlit = viewed([*objects(middle), scenery, *glowing, *(band.surface([]) for band in ground), sky], middle)
    bulbs = [bulbs[number] for number in _mostly_seen(sunlit, lamps_at(bulbs, sunlit, middle), lighting)]
    night = Night.around(bulbs, camera, lighting) if is_night else None
    scenery = night.on(scenery) if night else scenery
    on_floor = lru_cache(maxsize=len(ground))(night.on_floor) if night else lambda band: band
    glare = Glare(lighting.uniform(0.015, 0.05), lighting.uniform(2.5, 6) * frame.side / NOMINAL_PX)

    def scene_at(t: int) -> LightsScene:
        shadows = lit.moving_shadows(t)
        floor = [on_floor(band.surface(shadows)) for band in ground]
        solid = viewed([*(map(night.on, objects(t)) if night else objects(t)), scenery, *glowing, *floor, sky], t)
        return LightsScene(solid, lamps_at(bulbs, solid, t), glare, sky_rows)

    def flow(t: int, scene: LightsScene, following: LightsScene, disparity: Tensor) -> tuple[Tensor, Tensor]:
        return solid_flow(motion.steps(t), scene.with_discs(False), following.with_discs(False), disparity)

    sources = (*names, "night" if is_night else "day")
    meta = Meta(lenses=lenses, focus_layers=focus_layers, planes=(), assets=sources)
    action = Action(motion.targets(_AMONG_LAMPS), motion.followed, scene_at, flow) if recipe.frames else None
    return Layout(scene_at(0), meta, action)


def _focuses(silhouettes: np.ndarray) -> list[float]:
    """Choose two focuses: the nearest object that shows well, and the one about halfway from it to the sky."""
    nearest, *others = sorted(well_seen(silhouettes).values(), reverse=True)
    return [round(nearest, 6), round(min(others, key=lambda other: abs(other - (nearest + _SKY) / 2)), 6)]


def _fixtures(
    stage: Stage, things: Sequence[Thing], greenery: Sequence[Plant], silhouettes: np.ndarray, rng: np.random.Generator
) -> list[Fixture]:
    decoys = fixtures.garland(stage, rng)
    if stage.night:
        return [decoys, *fixtures.night_fixtures(stage, greenery, silhouettes, rng)]
    surfaces = np.concatenate([thing.to_world(thing.model.voxels) for thing in things])
    return [decoys, fixtures.glints(stage, surfaces, greenery, rng)]


def _surface(pieces: Sequence[Piece], camera: Camera, gamma: float) -> Surface:
    colours = np.concatenate([np.broadcast_to(piece.colour, piece.points.shape) for piece in pieces])
    return Surface(camera.to_camera(np.concatenate([piece.points for piece in pieces])), colours.clip(0, 1) ** gamma)


def _ground(
    stage: Stage,
    of_things: Sequence[Shadow],
    greenery: Sequence[Plant],
    frame: Frame,
    gamma: float,
    rng: np.random.Generator,
) -> Iterator[Band]:
    """Yield a terrace under the objects, and a lawn beyond it."""
    shadows = list(of_things)
    for plant in greenery:
        leaves = plant.clumps.repeat(160, 0)
        points = leaves[:, :3] + rng.normal(0, 0.5, (len(leaves), 3)) * leaves[:, 3:]
        shadows.append(Shadow.of_points(points, 0.07, stage.sun))
    edge, nearest = rng.uniform(0.2, 0.3), stage.camera.floor_disparity(1 + stage.margin.y)
    for kind, between in (("", (edge, nearest)), ("lawn", (0.98 * _SKY, edge))):
        pattern, _ = draw_pattern(max(round(frame.side), 128), rng, kind)
        yield from floor_bands(stage.camera, pattern, shadows, frame, stage.margin, gamma, between)


def _lamp(bulb: Bulb, at_rest: np.ndarray, path: Path, t: int, solid: SolidScene, recipe: LightsRecipe) -> Lamp:
    """Return a lamp as this frame shows it.

    The recipe's radii hold at rest, and change as the camera comes and goes.
    """
    place = path.seen(at_rest, t)
    x, y, disparity = solid.project(place).tolist()
    least, greatest = recipe.lamp_radii
    return Lamp(x, y, disparity, (least + (greatest - least) * bulb.size) * float(at_rest[2] / place[2]), bulb.light)


def _mostly_seen(solid: SolidScene, lamps: Sequence[Lamp], rng: np.random.Generator) -> list[int]:
    """Return the numbers of the lamps to keep. No method can know a hidden lamp, so under a twentieth are hidden."""
    numbers = rng.permutation(len(lamps)).tolist()
    shown = dict(zip(numbers, shown_shares(LightsScene(solid, [lamps[n] for n in numbers]), LEAST_SHOWN)))
    bright, decoys = ([n for n in numbers if lamps[n].is_over_white == kind] for kind in (True, False))
    seen = [n for n in bright if shown[n] >= LEAST_SHOWN][:_MOST_SEEN]
    hidden = [n for n in bright if shown[n] < LEAST_SHOWN][: len(seen) // _SEEN_FOR_EACH_HIDDEN]
    return sorted(seen + hidden + decoys)
