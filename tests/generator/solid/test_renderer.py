import math

import numpy as np
import pytest
import torch

from bokehbench import BokehError, Lens
from bokehbench.base.devices import CPU
from bokehbench.generator.backends import Backend
from bokehbench.generator.mitsuba import compiled_mitsuba
from bokehbench.generator.recipes import RECIPES
from bokehbench.generator.solid.assets import load_solid_assets
from bokehbench.generator.solid.sampling import draw_scene
from bokehbench.generator.solid.scene import SolidScene, Surface, linear_texture, rectangle
from bokehbench.generator.solid.tracer import trace_solid
from bokehbench.generator.solid.tracer.views import Sharing, rings
from bokehbench.images import to_array
from bokehbench.protocol.frame import Frame
from helpers import TWIN, psnr, texture

SIZE, FOCAL = 64, 90.0


def corners(left, top, right, bottom, disparity):
    """Return the corners of a rectangle whose edges lie at these pixels."""
    middle = (SIZE - 1) / 2
    return np.array([(x - middle, y - middle, FOCAL) for y in (top, bottom) for x in (left, right)]) / (
        FOCAL * disparity
    )


def sheet(box, disparity, level):
    return Surface(corners(*box, disparity)[[(0, 1, 2), (1, 3, 2)], :], np.full((2, 3, 3), float(level)))


def picture(box, disparity, seed=0):
    return rectangle(corners(*box, disparity), linear_texture(to_array(texture(40, 50, seed)), 2.2))


WALL = (-40, -40, SIZE + 40, SIZE + 40)


def traced(surfaces, lenses, rays=1024):
    return trace_solid(SolidScene(Frame(SIZE, SIZE), FOCAL, surfaces), lenses, rays)


def test_point_light_becomes_disc_of_the_lens_radius():
    (light,), _ = traced([sheet((29.5, 29.5, 30.5, 30.5), 0.2, 1), sheet(WALL, 0.1, 0)], [Lens(20, 0.7, 1)], 20_000)
    distance = torch.hypot(*torch.meshgrid(*[torch.arange(SIZE) - 30.0] * 2, indexing="ij"))
    assert light[0].sum() == pytest.approx(1, abs=1e-3)
    assert light[0, distance < 8.5].mean() == pytest.approx(1 / (math.pi * 100), rel=0.01)
    assert light[0, distance < 8.5].min() > 0.6 / (math.pi * 100)
    assert light[0, distance > 11.5].max() == 0


def test_focus_is_as_sharp_as_the_input_for_every_lens_that_shares_the_views():
    lenses = [Lens(0, 0), Lens(9, 0.7), Lens(16, 0.7), Lens(16, 0.2)]
    (sharp, *near, far), disparity = traced([picture((10, 10, 40, 40), 0.7), picture(WALL, 0.2, 1)], lenses)
    front, wall = (slice(None), slice(12, 38), slice(12, 38)), (slice(None), slice(52, 64))
    assert min(psnr(one[front], sharp[front]) for one in near) > 48 > 30 > psnr(far[front], sharp[front])
    assert psnr(far[wall], sharp[wall]) > 48
    assert np.unique(disparity.numpy().round(4)).tolist() == pytest.approx([0.2, 0.7])


def test_thin_near_object_turns_translucent():
    """A bar 2 px wide covers 2 x 2r of a disc of radius r."""
    (sharp, blurred), _ = traced(
        [sheet((29, -40, 31, 99), 0.9, 0), sheet(WALL, 0.1, 1)], [Lens(0, 0, 1), Lens(15, 0.1, 1)]
    )
    assert sharp[0, 32, 28:33].tolist() == pytest.approx([1, 0.5, 0, 0.5, 1], abs=0.01)
    assert blurred[0, 32, 30] == pytest.approx(1 - 4 / (math.pi * 12), abs=0.01)


@pytest.mark.parametrize("frame", [Frame(100, 100), Frame(110, 50), Frame(45, 80)])
def test_cpu_agrees_with_reference(frame):
    """The triangles are random, cut through each other and cover several tiles. They are plain, textured or cut out."""
    rng, leaves = (
        np.random.default_rng(0),
        linear_texture(to_array(torch.cat([texture(9, 7), texture(9, 7, 1)[:1]])), 2.2),
    )
    surfaces = [picture((-60, -60, 140, 140), 0.1)]
    for image in (None, leaves, np.ones_like(leaves) * (0.2, 0.5, 0.9, 1)):
        points = rng.uniform((-0.7, -0.7, 1.4), (0.7, 0.7, 3), (6, 1, 3)) + rng.normal(0, 0.15, (6, 3, 3))
        uv = None if image is None else rng.uniform(-2, 2, (6, 3, 2))
        surfaces.append(Surface(points, rng.random((6, 3, 3)), uv, image))
    scene, lenses = SolidScene(frame, FOCAL, surfaces), [Lens(0, 0), Lens(5, 0.6), Lens(14, 0.6), Lens(14, 0.1)]
    (fast, fast_map), (slow, slow_map) = (
        trace_solid(scene, lenses, 8, Backend(name, CPU)) for name in ("cpu", "reference")
    )
    assert min(map(psnr, fast, slow)) > 65
    assert (fast_map - slow_map).abs().max() < TWIN


def test_many_lenses_on_one_spiral_need_few_views_and_are_hardly_noisier():
    scene = SolidScene(Frame(SIZE, SIZE), FOCAL, [picture((10, 10, 40, 40), 0.7), picture(WALL, 0.2, 1)])
    rng = np.random.default_rng(0)
    lenses = [Lens(blur, rng.choice([0.2, 0.7])) for blur in sorted(rng.uniform(2, 16, 16))]
    views = [
        sum(len(ring.points) for ring in rings(lenses, 128, 0, sharing)) for sharing in (Sharing.SPIRAL, Sharing.EVEN)
    ]
    assert views[0] < 0.6 * views[1]
    exact, _ = trace_solid(scene, lenses, 2048)
    shared, _ = trace_solid(scene, lenses, 128, sharing=Sharing.SPIRAL)
    even, _ = trace_solid(scene, lenses, 128)
    assert min(map(psnr, shared, exact)) > min(map(psnr, even, exact)) - 4


def test_threads_do_not_change_the_bytes():
    job, pictures = ([picture((10, 10, 40, 40), 0.7), picture(WALL, 0.2, 1)], [Lens(16, 0.3)], 32), []
    for threads in (3, torch.get_num_threads()):
        torch.set_num_threads(threads)
        pictures += traced(*job)[0]
    assert torch.equal(*pictures)


def test_mitsuba_agrees_and_would_notice_a_wrong_radius():
    try:
        compiled_mitsuba()
    except BokehError as reason:
        pytest.skip(str(reason))
    recipe = RECIPES["mini-solid"].changed(size="112x80", blurs=(20,))
    draw = draw_scene(recipe, load_solid_assets(recipe), 0)
    assert any(surface.is_cut_out for surface in draw.scene.surfaces)
    lenses = [Lens(0, 0), *draw.meta.lenses[::3]]
    (theirs, their_map), (ours, our_map) = (
        trace_solid(draw.scene, lenses, 1024, Backend(name, CPU)) for name in ("mitsuba", "cpu")
    )
    assert min(map(psnr, ours, theirs)) > 45
    assert ((our_map - their_map).abs() > 5e-3).float().mean() < 1e-3
    for error in (0.9, 1.1):
        wrong, _ = trace_solid(draw.scene, [Lens(lens.blur * error, lens.focus) for lens in lenses[1:]], 1024)
        assert max(map(psnr, wrong, theirs[1:])) < 45
