import numpy as np
import pytest
import torch

from bokehbench import Aperture, Lens, get_method, images
from bokehbench.baselines.sharpen import discs
from bokehbench.baselines.sharpen.defocus import Defocus
from bokehbench.generator import trace
from helpers import TWIN, layered, psnr, texture

SCENE = layered(96, 112, grain=2)
SOURCE = Lens(7, 0.85)


@pytest.fixture(scope="module")
def blurred():
    return images.quantise(trace(SCENE, SOURCE))


def drawn(rung, shape):
    """Return the disc that the kernels stand for, pixel by pixel."""
    left, right, weight = (part[:, None] for part in discs.rows_of(rung, shape))
    columns = np.arange(-12, 13)
    cover = (np.minimum(columns + 0.5, right) - np.maximum(columns - 0.5, left)).clip(min=0)
    return np.pad(cover * weight, ((12 - len(left) // 2,) * 2, (0, 0)))


@pytest.mark.parametrize("shape", [Aperture(), Aperture(3, 10), Aperture(6, squeeze=0.8), Aperture(squeeze=2)])
@pytest.mark.parametrize("rung", [0, 5, 9, 30, 71])
def test_a_point_is_spread_over_its_disc(rung, shape):
    total = np.zeros((31, 31, 4), np.float32)
    point = discs.Points(np.array([15 * 31 + 15]), np.array([rung]))
    ones = np.ones((31, 31), np.float32)
    discs.spread(np.ones((1, 4), np.float32), point, discs.discs_up_to(rung, shape), ones, total.copy(), total)
    assert np.abs(total[3:-3, 3:-3, 0] - drawn(rung, shape)).max() < TWIN
    assert total[..., 0].sum() == pytest.approx(1, abs=TWIN)


@pytest.mark.parametrize("focus", [0.14, 0.85])
@pytest.mark.parametrize("shape", [Aperture(3, 10), Aperture(squeeze=2)])
def test_sharpening_follows_the_shape_of_the_sources_aperture(shape, focus):
    source = Lens(7, focus, aperture=shape)
    render = get_method("identity", sharpen=True).prepare(images.quantise(trace(SCENE, source)), SCENE.disparity_map())
    wrong = Lens(7, focus, aperture=Aperture(3, 190) if shape.blades else Aperture())
    right_db, wrong_db = (psnr(render(Lens(0, 0, source=lens)), trace(SCENE, Lens(0, 0))) for lens in (source, wrong))
    assert right_db > wrong_db + 2


def test_lens_model_matches_the_tracer_and_its_adjoint_is_one(blurred):
    light = np.pad((trace(SCENE, Lens(0, 0)) ** 2.2).permute(1, 2, 0).numpy(), ((0, 0), (0, 0), (0, 1)))
    defocus = Defocus.of(light, SCENE.disparity_map().numpy(), SOURCE)
    picture = defocus.blur(defocus.start)
    assert psnr(torch.from_numpy(picture[defocus.frame][..., :3].clip(0)).permute(2, 0, 1) ** (1 / 2.2), blurred) > 33
    other = np.random.default_rng(0).random(picture.shape, np.float32)
    assert (picture * other).sum() == pytest.approx((defocus.start * defocus.adjoint(other)).sum(), rel=1e-3)


def test_sharpening_brings_the_sharp_picture_and_another_focus_nearer(blurred):
    plain, sharpened = (get_method("scatter", sharpen=on).prepare(blurred, SCENE.disparity_map()) for on in (0, 1))
    for blur, focus in ((0, 0.85), (7, 0.14)):
        lens, truth = Lens(blur, focus, source=SOURCE), trace(SCENE, Lens(blur, focus))
        assert psnr(sharpened(lens), truth) > psnr(plain(lens), truth) + 1.5


def test_what_was_sharp_is_left_as_it_is(blurred):
    render = get_method("identity", sharpen=True).prepare(blurred, SCENE.disparity_map())
    assert torch.equal(render(Lens(0, 0.5)), blurred)
    assert torch.equal(render(Lens(0, 0.5, source=Lens(0, 0.5))), blurred)
    in_focus = np.s_[:, 30:46, 37:53]
    assert torch.equal(render(Lens(0, 0.5, source=SOURCE))[in_focus], blurred[in_focus])


@pytest.mark.parametrize(("size", "blur"), [((1, 1), 3), ((17, 53), 5), ((40, 31), 200)])
def test_any_size_and_a_blur_wider_than_it_learned(size, blur):
    lens = Lens(0, 0.5, source=Lens(blur, 1))
    picture = get_method("scatter", sharpen=True)(texture(40, 53)[:, : size[0], : size[1]], torch.zeros(size), lens)
    assert picture.shape == (3, *size)
    assert picture.isfinite().all()
