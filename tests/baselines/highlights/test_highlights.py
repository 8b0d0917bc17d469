import numpy as np
import pytest
import torch
from matplotlib import font_manager
from PIL import Image, ImageDraw, ImageFont

from bokehbench import BokehError, Dataset, Lens, get_method, images, recover_highlights
from bokehbench.baselines.highlights import network
from bokehbench.baselines.highlights.examples import crops_of
from bokehbench.generator.lights.glare import Glare
from bokehbench.methods.catalogue import BUILTINS
from bokehbench.networks import layers
from helpers import EXAMPLE, TWIN, board, disc, psnr, refused, run, texture

SIDE, FAR, LENS = 128, torch.full((128, 128), 0.1), Lens(24, 0.9)


def lamp(colour):
    """Return a photo of a lamp with its glow, and its light."""
    light = 0.02 * texture(SIDE, SIDE, grain=6) + disc(SIDE, SIDE, 60, 66, 3) * torch.tensor(colour)[:, None, None]
    light = Glare(0.03, 4)(light.permute(1, 2, 0)[None])[0].permute(2, 0, 1)
    return images.quantise(light.clamp(max=1) ** (1 / 2.2)), light


def test_a_lamp_that_clipped_to_white_gets_its_colour_and_power_back():
    photo, light = lamp([60.0, 25.0, 6.0])
    assert photo[:, 66, 60].tolist() == [1, 1, 1]
    ratios = recover_highlights(photo).sum((1, 2)) / light.sum((1, 2))
    assert 0.6 < ratios.min() <= ratios.max() < 1.6
    assert ratios.max() < 1.3 * ratios.min()


def test_a_white_thing_without_a_glow_is_hardly_raised():
    photo, _ = lamp([1.0, 1.0, 1.0])
    assert recover_highlights(photo).max() < 1.3


def page(ink):
    """Return lines of text in a typeface that the network has not seen."""
    sheet = Image.new("RGB", (192, SIDE), "white")
    font = ImageFont.truetype(font_manager.findfont("DejaVu Serif"), 13)
    ImageDraw.Draw(sheet).multiline_text((2, 2), "Light adds up in a lens\n" * 8, ink, font)
    return images.from_array(np.asarray(sheet))


def on_a_white_backdrop():
    cover = disc(SIDE, SIDE, 60, 66, 30)
    return images.quantise(torch.lerp(torch.ones(3, SIDE, SIDE), 0.7 * texture(SIDE, SIDE, grain=4), cover))


@pytest.mark.parametrize("photo", [page("black"), page("navy"), on_a_white_backdrop()])
def test_paper_and_backdrops_are_rendered_as_without_recovery(photo):
    disparity = torch.zeros(photo.shape[1:])
    plain, recovered = (get_method("scatter", highlights=on)(photo, disparity, Lens(6, 1)) for on in (False, True))
    assert (recovered - plain).abs().mean() < 1.5 / 255


def test_a_grey_photo_gets_grey_light():
    light = recover_highlights(lamp([60.0, 25.0, 6.0])[0].mean(0).expand(3, -1, -1))
    assert light.max() > 5
    assert torch.equal(light.amax(0), light.amin(0))


def test_the_glow_puts_lamps_in_the_order_of_their_power():
    photos = [lamp([level] * 3)[0] for level in (2.0, 4.0, 10.0, 40.0)]
    added = np.array([float((recover_highlights(photo) - photo**2.2).sum()) for photo in photos])
    assert (added[1:] > 1.5 * added[:-1]).all()


def test_only_pixels_near_clipping_change_and_only_upward():
    photo = (1.5 * texture(50, 71, grain=2)).clamp(max=1)
    added = recover_highlights(photo) - photo**2.2
    assert added.min() > -1e-6
    assert added[photo <= network.NEAR_CLIPPING].max() < 1e-6 < 0.1 < added.max()


@pytest.mark.parametrize("photo", [torch.ones(8, 8), torch.full((3, 8, 8), 255.0), torch.ones(1, 3, 8, 8)])
def test_what_is_no_photo_is_refused(photo):
    with pytest.raises(BokehError, match="image"):
        recover_highlights(photo)


@pytest.mark.parametrize("name", [name for name in BUILTINS if name != "identity"])
def test_every_method_draws_a_better_ball_with_recovery(name):
    photo, light = lamp([40.0, 20.0, 8.0])
    truth = get_method("scatter")((light / 40) ** (1 / 2.2), FAR, LENS) * 40 ** (1 / 2.2)
    plain, recovered = (get_method(name, highlights=on)(photo, FAR, LENS) for on in (False, True))
    assert psnr(recovered, truth) > psnr(plain, truth) + 4


@pytest.mark.parametrize("name", ["scatter", "parallax"])
def test_a_photo_with_nothing_near_white_is_rendered_as_without_it(name):
    photo = 0.8 * texture(SIDE, SIDE)
    assert torch.equal(*(get_method(name, highlights=on)(photo, FAR, LENS) for on in (False, True)))


@pytest.mark.parametrize("gamma", [1.0, 2.2, 4.0])
def test_two_passes_of_a_linear_method_equal_one_of_all_the_light(gamma):
    (photo, _), lens = lamp([40.0, 20.0, 8.0]), Lens(24, 0.9, gamma)
    light = photo**gamma + (recover_highlights(photo) - photo**2.2).clamp(min=0)
    once = get_method("scatter")((light / light.max()) ** (1 / gamma), FAR, lens) * light.max() ** (1 / gamma)
    assert psnr(get_method("scatter,highlights=true")(photo, FAR, lens), once.clamp(max=1)) > 70


@torch.no_grad()
def test_strips_have_no_seams(monkeypatch):
    torch.manual_seed(0)
    net, photo = network.build("compact"), (1.5 * texture(1024, 16)[None]).clamp(max=1)
    net.head.weight.normal_(0, 0.3)
    monkeypatch.setattr(layers, "_STRIP_PIXELS", 0)
    assert torch.allclose(layers.in_strips(net, photo, network.REACH_PX), net(photo), rtol=TWIN)


def test_an_example_lacks_light_only_where_it_is_near_white(lights, data):
    for folder in (lights, data):
        crops = torch.stack(list(crops_of(Dataset(folder)[0], np.random.default_rng(0))))
        photo, excess = crops.split(3, 1)
        assert excess[photo <= network.NEAR_CLIPPING].max() == 0 <= excess.min() < 0.5 < excess.max()


def test_its_version_is_part_of_the_version_of_a_method_that_takes_it():
    assert [get_method("scatter", highlights=on).card.version for on in (False, True)] == ["1", "1+highlights.2"]


def test_it_is_a_row_of_its_own_and_leads_on_lights(lights, tmp_path):
    run("score", lights, "--method", "scatter", "scatter,highlights=true", "--no-lpips", "--out", tmp_path)
    scores = board(tmp_path).psnr_hl
    assert scores["scatter,highlights=true"] > scores["scatter"] + 1


def test_render_takes_it_as_a_flag_for_built_in_methods(tmp_path):
    photo, _ = lamp([40.0, 20.0, 8.0])
    images.save_image(photo, tmp_path / "photo.png")
    np.save(tmp_path / "map.npy", FAR.numpy())
    job = "render", tmp_path / "photo.png", tmp_path / "map.npy", "--blur", 24, "--focus", 0.9, "--highlights"
    run(*job, "--method", "scatter", "--out", tmp_path / "out.png")
    assert psnr(images.read_photo(tmp_path / "out.png"), get_method("scatter", highlights=True)(photo, FAR, LENS)) > 50
    assert "recover_highlights" in refused(*job, "--method", EXAMPLE, "--out", tmp_path / "own.png")
