"""Bokeh balls with known answers."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

from bokehbench import Aperture, BokehError, Lens
from bokehbench.generator.lights.glare import Glare
from bokehbench.generator.lights.scene import Lamp, LightsScene
from bokehbench.generator.lights.small import lamps_behind_leaves, paint, sheet
from bokehbench.generator.lights.tracer import Exposure, Samples, lamp_light, trace_lights
from bokehbench.generator.lights.tracer.cpu import CpuLamps
from bokehbench.generator.lights.tracer.lamps import shown_shares
from bokehbench.generator.lights.tracer.reference import ReferenceLamps
from bokehbench.generator.solid.scene import SolidScene
from bokehbench.generator.solid.tracer.cpu import CpuRenderer
from bokehbench.generator.solid.tracer.mitsuba import MitsubaRenderer
from bokehbench.protocol.frame import Frame

SIZE, SAMPLES = 96, Samples(rays=8, sky_rays=64, lamp_points=64)
EMPTY = SolidScene(Frame(SIZE, SIZE), 120, [])
LAMP = Lamp(48, 48, 0.2, 1.0, np.array([200.0, 100, 50]))


def scene_of(lamp=LAMP, *surfaces):
    wall = sheet(EMPTY, (-99, -99, 200, 200), 0.05, paint(0))
    return LightsScene(replace(EMPTY, surfaces=[*surfaces, wall]), [lamp])


def exposed(scene, lenses, samples):
    return Exposure(*(part.numpy() for part in trace_lights(scene, lenses, samples)))


def red(scene, lens):
    return exposed(scene, [lens], SAMPLES).light[0, ..., 0]


def decibels(a, b, mask):
    """Return the PSNR of the worst lens, as the pictures are stored."""
    error = np.square(a.clip(0, 1) ** (1 / 2.2) - b.clip(0, 1) ** (1 / 2.2)).mean(-1)
    return min(-10 * math.log10(one[inside].mean()) for one, inside in zip(error, mask))


@pytest.mark.parametrize("aperture", [Aperture(), Aperture(5, 20), Aperture(squeeze=2), Aperture(3, 7, 0.7)])
@pytest.mark.parametrize(("blur", "focus"), [(50, 0.7), (100, 0.0), (50, 0.21), (50, 0.2), (0, 0.5)])
def test_ball_carries_its_lamps_power(aperture, blur, focus):
    light = exposed(scene_of(), [Lens(blur, focus, aperture=aperture)], SAMPLES).light[0]
    assert light.sum((0, 1)) == pytest.approx(math.pi * LAMP.light, rel=0.01)


def test_ball_is_flat_and_a_hexagon_has_0_827_of_the_discs_area():
    disc, hexagon, oval = (
        red(scene_of(), Lens(60, 0.7, aperture=a)) for a in (Aperture(), Aperture(6), Aperture(0, 0, 2))
    )
    assert disc[30:66, 30:66] == pytest.approx(200 / 30**2, rel=0.002)
    assert (hexagon / hexagon.max()).sum() / (disc / disc.max()).sum() == pytest.approx(0.827, abs=0.001)
    assert np.ptp(np.argwhere(oval > oval.max() / 2), axis=0) == pytest.approx([60, 30], abs=2)


def test_pentagon_turns_over_across_the_focus():
    upright, lamp = Aperture(5, 90), LAMP._replace(disparity=0.5)
    behind, before = (red(scene_of(lamp), Lens(60, focus, aperture=upright))[1:, 1:] for focus in (1, 0))
    rows = np.flatnonzero(behind[:, 47] > behind.max() / 2) - 47
    assert (rows[0], rows[-1]) == pytest.approx((-30, 30 * math.cos(math.pi / 5)), abs=1.1)
    assert before == pytest.approx(behind[::-1, ::-1], abs=0.05 * float(behind.max()))


def test_ball_half_behind_a_focused_edge_is_cut_sharply_there():
    lens, lamp = Lens(60, 0.7), LAMP._replace(radius_px=3.0)
    whole, cut = (
        red(scene_of(lamp, *more), lens) for more in ([], [sheet(EMPTY, (52.5, -99, 200, 200), 0.7, paint(0))])
    )
    assert cut[:, :52] == pytest.approx(whole[:, :52], abs=1e-5)
    assert cut[48, 52] > 0.95 * whole[48, 52]
    assert cut[48, 53] < 0.05 * whole[48, 53]
    assert not cut[:, 54:].any()


def test_lamp_in_focus_is_as_the_input_has_it_and_its_pixels_have_its_disparity():
    lamp = Lamp(40.3, 50.6, 0.2, 4.0, np.full(3, 30.0))
    traced = exposed(scene_of(lamp), [Lens(0, 0.2), Lens(60, 0.2)], SAMPLES)
    sharp, focused = traced.light[..., 0]
    assert focused == pytest.approx(sharp, abs=1e-3)
    assert sharp[49:53, 39:43] == pytest.approx(30, rel=0.01)
    assert traced.disparity[sharp > 0] == pytest.approx(0.2)
    assert traced.disparity[sharp == 0] == pytest.approx(0.05)


def test_highlights_are_what_light_over_white_reaches_and_a_rim():
    lens, post = Lens(40, 0.7), sheet(EMPTY, (56.5, -99, 200, 200), 0.7, paint(1))
    mask = exposed(scene_of(LAMP, post), [lens], SAMPLES).highlights[0]
    assert np.flatnonzero(mask[48])[[0, -1]] == pytest.approx([48 - 21 - 2, 56 + 2], abs=1)
    assert not exposed(scene_of(LAMP._replace(light=np.ones(3)), post), [lens], SAMPLES).highlights.any()
    sky = replace(scene_of(LAMP, post, sheet(EMPTY, (-99, -99, 200, 20.5), 0.2, paint(3))), lamps=[], sky_rows=21)
    mask = exposed(sky, [lens], SAMPLES).highlights[0]
    assert np.flatnonzero(mask[:, 10])[-1] == pytest.approx(20 + 20 + 2, abs=1)
    assert np.flatnonzero(mask[0])[-1] == 56 + 2


def test_sharp_view_shows_the_part_of_a_lamp_that_is_not_covered():
    lamps = [LAMP._replace(x=x, radius_px=3.0) for x in (20, 47.5, 70, -9)]
    scene = replace(scene_of(LAMP, sheet(EMPTY, (47.5, -99, 200, 200), 0.7, paint(0))), lamps=lamps)
    assert shown_shares(scene) == pytest.approx([1, 0.5, 0, 0], abs=0.02)


def test_glare_moves_its_share_of_the_light_and_leaves_an_even_picture_even():
    point, glare = torch.zeros(1, 64, 64, 3), Glare(0.04, 2)
    point[0, 32, 32] = 100
    assert glare(point).sum() == pytest.approx(300, rel=1e-4)
    assert glare(point)[0, 32, 32, 0] == pytest.approx(96, abs=0.3)
    assert glare(point + 1)[0, 0] == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("shape", [(40, 40), (24, 70), (63, 17)])
def test_glare_by_cosine_transform_agrees_with_its_twin(shape):
    light, glare = torch.rand(2, *shape, 3, generator=torch.Generator().manual_seed(0)) ** 8 * 50, Glare(0.05, 3)
    assert torch.allclose(glare(light), glare.in_torch(light), atol=1e-7)


@pytest.mark.parametrize(
    ("for_training", "frame"), [(False, Frame(64, 64)), (True, Frame(80, 54)), (True, Frame(52, 78))]
)
def test_tuned_kernel_agrees_with_its_twin(for_training, frame):
    scene, few = lamps_behind_leaves(), Samples(0, 0, lamp_points=1, for_training=for_training)
    scene = replace(scene, solid=replace(scene.solid, frame=frame))
    lamps = [lamp._replace(light=np.ones(3)) for lamp in scene.lamps]
    lenses = [Lens(16, focus, aperture=Aperture(5, 10, 1.2)) for focus in (0.75, 0.5)]
    tracers = CpuLamps(CpuRenderer(scene.solid)), ReferenceLamps(scene.solid)
    fast, plain = (lamp_light(tracer, lamps, lenses, few, scene.solid.frame) for tracer in tracers)
    assert 0.3 < plain.sum() / (2 * sum(lamp.power.sum() for lamp in lamps)) < 0.9  # much is hidden, and much is not
    assert np.abs(fast - plain).max() < 0.002 * plain.max()


def views(scene, lenses):
    return CpuRenderer(scene).render(lenses, 30_000)


def mitsuba(scene, lenses):
    try:
        return MitsubaRenderer(scene).render(lenses, 16_384)
    except BokehError as error:
        pytest.skip(str(error))


@pytest.mark.parametrize(("other", "least_db"), [(views, 42), pytest.param(mitsuba, 38, marks=pytest.mark.slow)])
def test_lamps_agree_with_other_tracers_which_would_notice_a_wrong_radius(other, least_db):
    scene, samples = lamps_behind_leaves(), Samples(512, 512, 64)
    lenses = [Lens(16, 0.8), Lens(16, 0.5)]
    theirs, ours = other(scene.with_discs(shining=True), lenses), exposed(scene, lenses, samples)
    assert decibels(ours.light, theirs, ours.highlights) > least_db
    for error in (0.9, 1.1):
        wrong = exposed(scene, [replace(lens, blur=lens.blur * error) for lens in lenses], samples)
        assert decibels(wrong.light, theirs, ours.highlights) < least_db - 6
