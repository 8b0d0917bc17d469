import numpy as np
import pytest
import torch
from scipy import ndimage

from bokehbench import Lens, get_method
from bokehbench.baselines.parallax import network
from bokehbench.baselines.parallax.picture import Warper
from bokehbench.baselines.parallax.rims import find_rims, unmix
from bokehbench.baselines.parallax.scene import rebuild
from bokehbench.baselines.parallax.views import choose_views, march
from bokehbench.baselines.parallax.warp import warp
from bokehbench.generator import Layer, Scene, trace
from bokehbench.networks import layers
from helpers import TWIN, disc, layered, psnr, texture

PARALLAX, SCATTER = get_method("parallax,network=false"), get_method("scatter")
SCENE = layered(96, 110, slanted=True, grain=3)
IMAGE, DISPARITY = trace(SCENE, Lens(0, 0), backend="reference"), SCENE.disparity_map()
HARD = Scene([Layer(torch.cat([one.rgba[:3], one.rgba[3:].round()]), one.disparity, one.slope) for one in SCENE.layers])
MAPS = {
    "soft": DISPARITY,
    "hard": HARD.disparity_map(),
    "blurred": torch.from_numpy(ndimage.gaussian_filter(DISPARITY.numpy(), 1.5)),
    "noisy": (DISPARITY + 0.01 * torch.randn(96, 110, generator=torch.Generator().manual_seed(0))).clamp(0, 1),
}


def slabs_of(image, disparity):
    return rebuild(find_rims(image.numpy(), disparity.numpy()), image.permute(1, 2, 0).contiguous().numpy(), 30.0)


@pytest.mark.parametrize("lens", [Lens(14, 0.3), Lens(0.4, 0.9), Lens(9, -0.5)])
@pytest.mark.parametrize("kind", ["soft", "hard", "rough"])
def test_warp_agrees_with_marching_each_ray(kind, lens):
    soft = layered(29, 35, slanted=True).disparity_map()
    disparity = {"soft": soft, "hard": (3 * soft).round() / 3, "rough": texture(29, 35, 5, grain=1.5)[0]}[kind]
    slabs = slabs_of(texture(29, 35), disparity)
    views = choose_views(lens, 8, slabs)
    assert np.abs(warp(slabs, views) - march(slabs, views)).max() < TWIN


@pytest.mark.parametrize("gamma", [1.0, 2.2, 4.0])
def test_a_steep_floor_has_no_seams_at_any_gamma(gamma):
    floor = Scene([Layer(texture(96, 96, grain=2), 0.05, (0, 0.9 / 95))])
    image, lens = trace(floor, Lens(0, 0)), Lens(12, 0.4, gamma)
    picture = PARALLAX.prepare(image, floor.disparity_map())(lens)
    assert psnr(picture[:, 12:-12], trace(floor, lens)[:, 12:-12]) > 46


def test_focused_object_keeps_its_pixels():
    scene, inside = layered(96, 110), disc(96, 110, 44, 38.4, 20) == 1
    image = trace(scene, Lens(0, 0))
    assert psnr(PARALLAX.prepare(image, scene.disparity_map())(Lens(30, 0.85))[:, inside], image[:, inside]) > 90


def test_thin_near_bar_turns_translucent_over_what_it_hid():
    bar, wall = torch.zeros(4, 64, 64), torch.full((3, 64, 64), 0.8)
    bar[3, :, 30:34] = 1
    scene, lens = Scene([Layer(bar, 0.9), Layer(wall, 0.1)]), Lens(20, 0.1)
    picture = PARALLAX.prepare(trace(scene, Lens(0, 0)), scene.disparity_map())(lens)
    assert picture[:, 32, 32] == pytest.approx(trace(scene, lens)[:, 32, 32], abs=0.02)


def test_floor_is_carried_on_under_what_stands_before_it():
    floor = torch.linspace(0.1, 0.5, 128)[:, None].expand(128, 64)
    hidden = slabs_of(texture(128, 64), torch.where(disc(128, 64, 32, 64, 12) > 0.5, 0.9, floor)).sheets
    assert hidden.disparity[2, 58:70, 28:36] == pytest.approx(floor[58:70, 28:36].numpy(), abs=0.005)
    assert (hidden.alpha[2, 58:70, 28:36] == 1).all()


@pytest.mark.parametrize("kind", MAPS)
def test_it_beats_scatter_on_every_kind_of_map(kind):
    disparity, lens = MAPS[kind], Lens(16, 0.85)
    assert find_rims(IMAGE.numpy(), disparity.numpy()).hard == (kind == "hard")
    ours, scattered = (psnr(one.prepare(IMAGE, disparity)(lens), trace(SCENE, lens)) for one in (PARALLAX, SCATTER))
    assert ours > scattered + 5


@pytest.mark.parametrize("kind", MAPS)
def test_sides_of_an_outline_are_real_light_and_mix_back_to_the_photo(kind):
    light = (IMAGE**4).permute(1, 2, 0).contiguous().numpy()
    (near, far), cover = unmix(find_rims(IMAGE.numpy(), MAPS[kind].numpy()), light)
    assert cover.max() > 0.5
    assert kind == "hard" or min(near.min(), far.min()) >= 0
    assert np.abs(far + cover[..., None] * (near - far) - light).max() < TWIN


def test_picture_depends_on_neither_earlier_lenses_nor_threads():
    lens, used, threads = Lens(6, 0.2), Warper(IMAGE, DISPARITY), torch.get_num_threads()
    used(Lens(70, 0.5, 1.0))
    torch.set_num_threads(threads + 1)
    try:
        again = used(lens).picture
    finally:
        torch.set_num_threads(threads)
    assert torch.equal(again, Warper(IMAGE, DISPARITY)(lens).picture)


@torch.no_grad()
def test_network_starts_as_no_change_and_runs_in_strips(monkeypatch):
    torch.manual_seed(0)
    net, inputs = network.build("compact"), torch.rand(1, network.INPUTS, 512, 16)
    assert torch.equal(net(inputs), inputs[:, :3] + 0.5)
    net.head.weight.normal_()
    monkeypatch.setattr(layers, "_STRIP_PIXELS", 0)
    assert (layers.in_strips(net, inputs, network.REACH_PX) - net(inputs)).abs().max() < TWIN


def test_a_wide_true_matte_is_believed_and_a_blurred_map_is_steepened():
    matte = torch.from_numpy(ndimage.gaussian_filter(disc(96, 96, 48, 48, 30).numpy(), 2))
    colours = 0.1 * texture(96, 96, grain=6) + torch.tensor([0.8, 0.1])[:, None, None, None]
    scene = Scene([Layer(torch.cat([colours[0], matte[None]]), 0.8), Layer(colours[1], 0.2)])
    image, ramp = trace(scene, Lens(0, 0)).numpy(), ((matte > 0.1) & (matte < 0.9)).numpy()
    exact, blurred = (ndimage.gaussian_filter(scene.disparity_map().numpy(), sigma) for sigma in (0, 3))
    errors = [np.abs(find_rims(image, one).cover - matte.numpy())[ramp].mean() for one in (exact, blurred)]
    assert errors[0] < 0.02
    assert errors[1] < 0.6 * np.abs((blurred - 0.2) / 0.6 - matte.numpy())[ramp].mean()


def test_large_picture_is_rendered_in_bands_with_no_seam(monkeypatch):
    scene, lens = layered(400, 64, grain=2), Lens(12, 0.14)
    inputs = trace(scene, Lens(0, 0)), scene.disparity_map(), lens
    whole = get_method("parallax")(*inputs)
    monkeypatch.setattr("bokehbench.baselines.parallax.method._BAND_PIXELS", 64 * 100)
    errors = (get_method("parallax")(*inputs) - whole).square().mean((0, 2))
    assert 0 < errors.max() < 10 ** (-45 / 10)
