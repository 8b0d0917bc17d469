"""The balls that parallax draws, with the light that clipping took and without, against the ray tracer."""

import numpy as np
import pytest
import torch

from bokehbench import Aperture, Lens, get_method, images
from bokehbench.baselines.parallax.lamps import bright_spots, take_lamps
from bokehbench.baselines.parallax.method import Parallax
from bokehbench.generator import Layer, Scene, trace
from helpers import disc, psnr, texture

SIDE, WALL, LAMP = 96, 0.02, np.s_[..., 47:50, 47:50]


def rendered(level, lens, disparity):
    """Return the linear light of one lamp of 3 x 3 px before a dark wall."""
    light = torch.full((3, SIDE, SIDE), WALL)
    light[LAMP] = level
    image = light.clamp(max=1) ** (1 / lens.gamma)
    render = Parallax({}, network=False).prepare_with_excess(image, disparity, (light - 1).clamp(min=0))
    return render(lens) ** lens.gamma


@pytest.mark.parametrize("gamma", [2.2, 4.0])
@pytest.mark.parametrize("level", [2, 150])
def test_a_ball_is_flat_has_a_sharp_rim_and_carries_its_power(level, gamma):
    ball = rendered(level, Lens(40, 0.85, gamma), torch.full((SIDE, SIDE), 0.1))[0] - WALL
    inside = ball[disc(SIDE, SIDE, 48, 48, 27) == 1]
    assert inside.max() < 1.03 * inside.min()
    assert ball[disc(SIDE, SIDE, 48, 48, 33) == 0].abs().max() < 0.01 * inside.min()
    assert float(ball.sum()) == pytest.approx(9 * (level - WALL), rel=0.01)


@pytest.mark.parametrize("aperture", [Aperture(), Aperture(5, 20), Aperture(squeeze=0.7)])
@pytest.mark.parametrize("focus", [0.85, 0.6, -0.4])
def test_a_ball_is_cut_as_the_ray_tracer_cuts_it(focus, aperture):
    wall, post = torch.zeros(3, SIDE, SIDE), torch.zeros(4, SIDE, SIDE)
    wall[LAMP], post[3] = 1, disc(SIDE, SIDE, 68, 42, 12).round()
    scene, lens = Scene([Layer(post, 0.85), Layer(wall, 0.1)]), Lens(36, focus, 1.0, aperture)
    truth = 80 * trace(scene, lens, rays=20_000)
    cut, whole = (
        rendered(80 + WALL, lens, one) - WALL for one in (scene.disparity_map(), torch.full_like(post[0], 0.1))
    )
    assert psnr(cut, truth.clamp(max=1 - WALL)) > psnr(whole, truth.clamp(max=1 - WALL)) + 8


def test_a_lamp_in_focus_is_as_the_photo_has_it():
    picture = rendered(50, Lens(40, 0.1), torch.full((SIDE, SIDE), 0.1))
    assert picture[LAMP].min() == 1
    assert float(picture.sum()) == pytest.approx(3 * (9 + (SIDE**2 - 9) * WALL), rel=1e-3)


def test_a_light_in_a_gap_is_sky_unless_it_is_far_brighter():
    light, over_white = np.full((SIDE, SIDE, 3), 0.1, np.float32), np.zeros((SIDE, SIDE), bool)
    over_white[LAMP] = True
    light[over_white] = 5
    assert take_lamps(light, over_white, np.where(over_white, 0.02, 0.2)) == []
    (lamp,) = take_lamps(light, over_white, np.where(over_white, 0.2, 0.02))
    assert (lamp.disparity, light.max()) == pytest.approx((0.2, 0.1), abs=1e-6)
    light[over_white] = 100
    (lamp,) = take_lamps(light, over_white, np.where(over_white, 0.02, 0.2))
    assert lamp.disparity == pytest.approx(0.02)


def test_the_core_of_a_wide_glow_is_a_lamp():
    glow = disc(SIDE, SIDE, 48, 48, 30).numpy() > 0
    light = np.repeat(np.where(glow, np.float32(2), np.float32(0.1))[..., None], 3, 2)
    light[47:50, 47:50] = 200
    (lamp,) = take_lamps(light, glow, np.full((SIDE, SIDE), 0.1))
    assert (lamp.light.sum(), light.max()) == pytest.approx((27 * 198, 2))


def lights_behind_a_disc(hard, level=1.0):
    wall, matte = torch.full((3, 192, 192), 0.03), disc(192, 192, 110, 110, 45)
    for y, x in ((36, 36), (110, 52), (60, 150), (168, 140)):
        wall[:, y - 1 : y + 2, x - 1 : x + 2] = level
    orange = torch.tensor([0.95, 0.5, 0.1])[:, None, None].expand(3, 192, 192)
    return Scene([Layer(torch.cat([orange, (matte.round() if hard else matte)[None]]), 0.85), Layer(wall, 0.1)])


@pytest.mark.parametrize("gamma", [2.2, 4.0])
@pytest.mark.parametrize(("hard", "level"), [(True, 1.0), (False, 1.0), (True, 0.6)])
def test_small_lights_make_flat_balls_without_recovery_and_the_subject_has_no_halo(hard, level, gamma):
    scene, lens = lights_behind_a_disc(hard, level), Lens(40, 0.85, gamma)
    inputs, truth = (images.quantise(trace(scene, Lens(0, 0))), scene.disparity_map(), lens), trace(scene, lens)
    ours = get_method("parallax")(*inputs)
    assert psnr(ours, truth) > psnr(get_method("mpib")(*inputs), truth)
    inside = ours[:, disc(192, 192, 36, 36, 26) == 1] ** gamma
    assert (inside.amax(1) < 1.03 * inside.amin(1)).all()
    beside = (disc(192, 192, 110, 110, 60) == 1) & (disc(192, 192, 110, 110, 48) == 0)
    assert (ours - truth)[:, 100:120, 150:][:, beside[100:120, 150:]].abs().max() < 0.005


def test_texture_corners_and_white_things_on_an_outline_are_no_lamps():
    flat, shape = np.full((SIDE, SIDE), 0.1, np.float32), disc(SIDE, SIDE, 48, 48, 20).numpy()
    paw = disc(SIDE, SIDE, 48, 48, 6).numpy()
    assert not bright_spots(texture(SIDE, SIDE, grain=2).numpy() ** 2.2, flat, 2.2).any()
    assert not bright_spots(np.stack([0.001 + shape] * 3), flat, 2.2).any()
    assert not bright_spots(np.stack([0.001 + paw] * 3), flat + 0.7 * paw, 2.2).any()
    assert bright_spots(np.stack([0.001 + paw] * 3), flat, 2.2)[48, 48]
