"""What every method must do, on the shipped weights."""

from functools import cache
from itertools import pairwise

import pytest
import torch

from bokehbench import BokehError, Lens, get_method
from bokehbench.baselines.deepfocus import network as deepfocus
from bokehbench.baselines.deeplens import network as deeplens
from bokehbench.generator import trace
from helpers import CLASSICAL, LEARNED, TWIN, layered, psnr, texture

every = pytest.mark.parametrize("name", CLASSICAL + LEARNED)
method = cache(get_method)
SCENE = layered(96, 110, grain=2)
IMAGE, DISPARITY = trace(SCENE, Lens(0, 0), backend="reference"), SCENE.disparity_map()


def detail(picture, rows, columns):
    return float(picture[:, rows, columns].diff(dim=2).abs().mean())


@every
def test_more_blur_gives_more_blur(name):
    render = method(name).prepare(IMAGE, DISPARITY)
    wall = [detail(render(Lens(blur, 0.85)), slice(70, 90), slice(5, 30)) for blur in (0, 4, 9, 24)]
    assert all(blurrier < 0.9 * sharper for sharper, blurrier in pairwise(wall))


@every
def test_moving_the_focus_moves_the_sharp_layer(name):
    render = method(name).prepare(IMAGE, DISPARITY)
    near, far = render(Lens(9, 0.85)), render(Lens(9, 0.14))
    front, wall = (slice(30, 46), slice(36, 52)), (slice(70, 90), slice(5, 30))
    assert detail(near, *front) > 1.5 * detail(far, *front)
    assert detail(far, *wall) > 1.5 * detail(near, *wall)


@every
def test_method_is_nearer_the_truth_than_its_input(name):
    truth = trace(SCENE, Lens(16, 0.52))
    assert psnr(method(name).prepare(IMAGE, DISPARITY)(Lens(16, 0.52)), truth) > psnr(IMAGE, truth) + 5


@every
@pytest.mark.parametrize("size", [(16, 16), (17, 53), (67, 16)])
def test_any_size_a_constant_map_and_blur_0(name, size):
    image = texture(*size)
    for disparity in (torch.full(size, 0.3), torch.ones(size), texture(*size, grain=3)[0]):
        render = method(name).prepare(image, disparity)
        assert torch.equal(render(Lens(0, 0.5)), image)
        for blur in (3, 60):
            picture = render(Lens(blur, 0.0))
            assert picture.shape == image.shape
            assert abs(picture.mean() - image.mean()) < 0.2


def test_inputs_of_the_wrong_range_or_shape_are_refused():
    for image, disparity in ((255 * IMAGE, DISPARITY), (IMAGE, 9 * DISPARITY), (IMAGE, DISPARITY.T)):
        with pytest.raises(BokehError, match="give"):
            method("scatter").prepare(image, disparity)


def test_paper_presets_have_the_published_sizes():
    lens = deeplens.build("paper")
    parts = lens.kernels, lens.features, lens.upsampler, deepfocus.build("paper"), deepfocus.DeepFocusNet(3, 8, 128)
    assert [round(sum(p.numel() for p in part.parameters()) / 1e6, 2) for part in parts] == [
        0.52,
        0.04,
        1.47,
        1.5,
        0.92,
    ]


@torch.no_grad()
def test_deeplens_in_strips_agrees_with_the_whole_picture():
    torch.manual_seed(0)
    upsampler, maps = deeplens.build("compact").upsampler.eval(), torch.rand(1, 22, 259, 20).split([16, 3, 3], 1)
    assert (upsampler.refine_in_strips(*maps) - upsampler.refine(*maps)).abs().max() < TWIN
