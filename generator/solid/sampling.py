"""Solid scenes as a pure function of (recipe, assets, index).

Any change in this folder that moves pixels needs a new SOLID_VERSION: it is part of every solid dataset's id.
"""

import math

import numpy as np
from PIL import Image
from torch import Tensor

from bokehbench.errors import BokehError
from bokehbench.formats.samples import Meta
from bokehbench.generator.assets import background
from bokehbench.generator.clips import Action, motion_rng
from bokehbench.generator.maker import Layout
from bokehbench.generator.recipe_keys import SolidRecipe
from bokehbench.generator.solid.assets import SCENE_TRIANGLES, SolidAssets, load_model
from bokehbench.generator.solid.floor import draw_pattern, floor_bands
from bokehbench.generator.solid.flow import solid_flow
from bokehbench.generator.solid.layout import FOCUSED_OBJECTS, Camera, Margin, Thing, try_layout
from bokehbench.generator.solid.lighting import LitThings
from bokehbench.generator.solid.model import Model
from bokehbench.generator.solid.motion import Motion
from bokehbench.generator.solid.scene import SolidScene, Surface, linear_texture, rectangle
from bokehbench.generator.solid.shapes import random_shape
from bokehbench.protocol.frame import Frame

SOLID_VERSION = 1
_CASTS, _LAYOUTS = 20, 30  # tries: of a set of models, and of places for each set
_USERS_CASTS = 2  # a folder's meshes may all be too bulky, and each failed cast takes a second
_SHRINKS = tuple(0.85 ** (1 + n // 2) for n in range(24))  # of the things, in each later cast
_USUAL_METRES = 1.3


def draw_scene(recipe: SolidRecipe, assets: SolidAssets, index: int) -> Layout[SolidScene]:
    layout, looks, optics = (np.random.default_rng([recipe.seed, index, stream]) for stream in range(3))
    frame = recipe.frame
    camera = Camera.random(layout, frame.extent)
    things, names, focuses = arrange(recipe, assets, camera, layout)
    lenses, focus_layers = recipe.draw_lenses([*focuses, round(camera.backdrop, 6)], optics)
    gamma = lenses[0].gamma
    motion = Motion.random(recipe, camera, things, focuses, motion_rng(recipe, index))
    margin = motion.path.widened(margin_of(recipe), camera)
    lit = LitThings(motion, random_sun(looks), frame.side, gamma)
    backdrop, photo = _backdrop(assets, camera, frame, margin, gamma, looks)
    pattern, floor = draw_pattern(max(round(frame.side), 128), looks)
    bands = list(floor_bands(camera, pattern, lit.standing_shadows(), frame, margin, gamma))

    def scene_at(t: int) -> SolidScene:
        shadows = lit.moving_shadows(t)
        surfaces = [*lit.surfaces(t), *(band.surface(shadows) for band in bands), backdrop]
        return SolidScene(frame, camera.focal * frame.side, motion.path.viewed(surfaces, t))

    def flow(t: int, scene: SolidScene, following: SolidScene, disparity: Tensor) -> tuple[Tensor, Tensor]:
        return solid_flow(motion.steps(t), scene, following, disparity)

    meta = Meta(lenses=lenses, focus_layers=focus_layers, planes=(), assets=(*names, floor, photo))
    action = Action(motion.targets(camera.backdrop), motion.followed, scene_at, flow) if recipe.frames else None
    return Layout(scene_at(0), meta, action)


def margin_of(recipe: SolidRecipe) -> Margin:
    margin_px = 1.3 * recipe.widest_blur + 4
    return Margin(margin_px / recipe.frame.width, margin_px / recipe.frame.height)


def random_sun(rng: np.random.Generator) -> np.ndarray:
    """Return the direction towards the sun, which stands on the camera's side."""
    azimuth, elevation = rng.uniform(-1.5, 1.5), rng.uniform(0.7, 1.15)
    return np.array([math.sin(azimuth), math.tan(elevation), -math.cos(azimuth)]) * math.cos(elevation)


def arrange(
    recipe: SolidRecipe, assets: SolidAssets, camera: Camera, rng: np.random.Generator
) -> tuple[list[Thing], list[str], list[float]]:
    """Compact things, such as boxes, hide too much at the recipe's size, so they shrink until a layout holds."""
    is_ours = recipe.meshes in recipe.sources["meshes"]
    for shrink in (1.0,) * (_CASTS if is_ours else _USERS_CASTS) + _SHRINKS:
        cast = _cast(recipe, assets, rng)
        for _ in range(_LAYOUTS):
            cast.sort(key=lambda entry: entry[2] * rng.lognormal(0, 0.6))  # large things mostly stand behind
            models, names, metres = zip(*cast)
            bias = ((np.array(metres) / _USUAL_METRES) ** 0.2).clip(0.8, 1.3)
            if found := try_layout(camera, models, shrink * bias * rng.uniform(*recipe.span, len(cast)), rng):
                return found[0], list(names), found[1]
    raise BokehError(
        f"recipe {recipe.name}: no layout shows every object and leaves the view open; "
        "change span or objects, or use meshes that stand taller and are less like walls."
    )


def _cast(recipe: SolidRecipe, assets: SolidAssets, rng: np.random.Generator) -> list[tuple[Model, str, float]]:
    """Return models, their names and their real sizes. No mesh comes twice while there are others."""
    order, cast, triangles = rng.permutation(len(assets.meshes)), list[tuple[Model, str, float]](), 0
    for number in range(rng.integers(recipe.objects[0], recipe.objects[1] + 1)):
        if rng.random() < recipe.procedural or not assets.meshes:
            cast.append((*random_shape(rng), _USUAL_METRES))
        else:
            mesh = assets.meshes[order[number % len(order)]]
            if (triangles := triangles + mesh.triangles) > SCENE_TRIANGLES and len(cast) >= FOCUSED_OBJECTS:
                break
            cast.append((load_model(mesh), mesh.name, mesh.metres or _USUAL_METRES))
    return cast


def _backdrop(
    assets: SolidAssets, camera: Camera, frame: Frame, margin: Margin, gamma: float, rng: np.random.Generator
) -> tuple[Surface, str]:
    """Return a strip of a photograph, from above the frame to below the floor's far edge."""
    asset = assets.backgrounds[rng.integers(len(assets.backgrounds))]
    picture = background(asset, max(1024, max(frame) * 3 // 2))
    bottom = camera.floor_row(camera.backdrop) + margin.y
    shape = np.array([1 + 2 * margin.x, bottom + margin.y]) * camera.extent
    crop = shape * min(picture.size / shape) * rng.uniform(0.7, 0.999)
    left, top = rng.random(2) * (picture.size - crop)
    width, height = np.ceil(shape * frame.side).astype(int) + 2
    strip = picture.resize((width, height), Image.Resampling.BICUBIC, (left, top, left + crop[0], top + crop[1]))
    samples = np.asarray(strip)[:, :: rng.choice([-1, 1])]
    return rectangle(camera.wall(margin), linear_texture(samples, gamma)), asset.name
