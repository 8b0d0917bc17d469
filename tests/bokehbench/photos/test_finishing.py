"""The steps that `render` adds around a method: a subject's mask, and the photo's own grain."""

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage

from bokehbench import Lens, get_method, images
from bokehbench.photos.grain import measure_grain, with_grain
from bokehbench.photos.masking import with_sharp_subject
from helpers import disc, refused, run, texture

BODY, PETAL = disc(96, 128, 50, 48, 22) > 0.5, disc(96, 128, 80, 48, 12) > 0.5


@pytest.fixture
def flower(tmp_path):
    """Make a flower whose map misses the petal, and lies a pixel outside the body."""
    images.save_image(texture(96, 128), tmp_path / "photo.png")
    np.save(tmp_path / "map.npy", 0.1 + 0.6 * ndimage.binary_dilation(BODY))
    Image.fromarray((BODY | PETAL).byte().numpy()).save(tmp_path / "mask.png")  # labels 0 and 1
    inputs = tmp_path / "photo.png", tmp_path / "map.npy", "--mask", tmp_path / "mask.png"
    return "render", *inputs, "--blur", 10, "--out", tmp_path / "out.png"


@pytest.mark.parametrize("method", ["parallax", "gather"])
def test_a_masked_subject_stays_sharp_and_has_no_sharp_halo(flower, tmp_path, method):
    run(*flower, "--method", method)
    change = (images.read_photo(tmp_path / "out.png") - images.read_photo(flower[1])).abs().mean(0)
    halo = torch.from_numpy(ndimage.binary_dilation(BODY)) & ~BODY & ~PETAL
    assert change[BODY | PETAL].max() == 0
    assert change[halo].mean() > 0.08


def test_a_mask_that_cannot_be_followed_is_refused(flower, tmp_path):
    assert "subject lies at disparities 0.10 to 0.70" in refused(*flower, "--focus", 0.95)
    assert "takes one focus" in refused(*flower, "--focus", 0.7, "--focus", 0.1)
    Image.new("L", (128, 96)).save(tmp_path / "mask.png")
    assert "marks nothing" in refused(*flower)


def test_a_nearer_thing_is_still_blurred_over_the_subject():
    disparity = torch.full((20, 60), 0.5)
    disparity[:, :10] = 1
    photo, picture = torch.zeros(3, 20, 60), torch.ones(3, 20, 60)
    result = with_sharp_subject(picture, photo, (disparity == 0.5).float(), disparity, Lens(16, 0.5))
    assert result[0, 10].tolist() == [1] * 18 + [0] * 42


def noisy(deviations, coarseness=0.0, channels=3):
    """Return a dark half and a bright half, with noise of a deviation each, and a band of strong texture."""
    noise = np.random.default_rng(0).normal(size=(channels, 192, 192))
    noise = ndimage.gaussian_filter(noise, (0, coarseness, coarseness))
    photo = np.repeat([0.25, 0.7], 96) + noise / noise.std() * np.repeat(deviations, 96) / 255
    photo = torch.from_numpy(photo).float().expand(3, -1, -1).clone()
    photo[:, 144:] = texture(48, 192)
    return photo


def grainy(photo):
    """The top rows are in focus."""
    disparity = (torch.arange(192) >= 32).float()[:, None].repeat(1, 192)
    blurred = get_method("gather")(photo, disparity, Lens(8, 0))
    return blurred, with_grain(blurred, photo, measure_grain(photo.numpy()))


@pytest.mark.parametrize("coarseness", [0, 0.7])
def test_blurred_parts_get_the_grain_of_their_brightness_and_sharp_parts_none(coarseness):
    photo = noisy([6, 2], coarseness)
    blurred, result = grainy(photo)
    for columns in (slice(10, 80), slice(110, 180)):
        ours, theirs = result[:, 48:128, columns], photo[:, 48:128, columns]
        assert float(ours.std()) == pytest.approx(float(theirs.std()), rel=0.2)
        assert float(ours.diff().std()) == pytest.approx(float(theirs.diff().std()), rel=0.15)
    assert torch.equal(result[:, :24], blurred[:, :24])


def test_grey_grain_stays_grey_and_texture_is_not_taken_for_grain():
    _, result = grainy(noisy([5, 5], channels=1))
    assert result[:, :128].diff(dim=0).abs().max() < 1e-4
    for photo in (noisy([0, 0]), texture(192, 192), texture(192, 192)[:, :5, :5]):
        assert torch.equal(with_grain(0.5 * photo, photo, measure_grain(photo.numpy())), 0.5 * photo)


def test_grain_is_on_unless_a_method_is_named(tmp_path):
    images.save_image(noisy([6, 6])[:, :96, :96], tmp_path / "photo.png")
    np.save(tmp_path / "map.npy", np.zeros((96, 96)))
    deviations = []
    for flags in ((), ("--no-grain",), ("--method", "scatter")):
        inputs = tmp_path / "photo.png", tmp_path / "map.npy"
        run("render", *inputs, "--blur", 8, "--focus", 1, *flags, "--out", tmp_path / "out.png")
        deviations.append(255 * float(images.read_photo(tmp_path / "out.png")[:, 16:80, 16:80].std()))
    assert deviations == pytest.approx([6, 0.5, 0.5], abs=0.7)


def test_an_even_texture_beside_a_clean_sky_is_not_taken_for_grain():
    assert measure_grain(noisy([5, 0]).numpy()) is None
