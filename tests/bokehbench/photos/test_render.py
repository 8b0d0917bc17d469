import logging

import numpy as np
import pytest
from PIL import Image

from bokehbench import Lens, get_method, images
from bokehbench.generator import trace
from helpers import layered, psnr, refused, run, save_tiny_dpt


@pytest.fixture
def photo(tmp_path):
    scene = layered()
    images.save_image(trace(scene, Lens(0, 0)), tmp_path / "photo.png")
    np.save(tmp_path / "disparity.npy", scene.disparity_map())
    return "render", tmp_path / "photo.png", tmp_path / "disparity.npy", "--method", "scatter"


def test_focus_at_a_pixel_renders_the_lens_of_its_disparity(photo, tmp_path):
    run(*photo, "--blur", 9, "--focus-at", "20,18", "--out", tmp_path / "out.png")
    render = get_method("scatter").prepare(images.read_photo(photo[1]), images.read_disparity(photo[2]))
    assert psnr(images.read_photo(tmp_path / "out.png"), images.quantise(render(Lens(9, 0.85)))) > 70


def test_several_lenses_and_a_sweep(photo, tmp_path):
    run(*photo, "--blur", 0, "--blur", 8, "--focus", 0.5, "--out", tmp_path / "out.png")
    assert psnr(images.read_photo(tmp_path / "out_blur8_focus0.5.png"), images.read_photo(photo[1])) < 25
    assert (tmp_path / "out_blur0_focus0.5.png").read_bytes() == photo[1].read_bytes()
    run(*photo, "--blur", 8, "--sweep", 4, "--out", tmp_path / "sweep.gif")
    assert Image.open(tmp_path / "sweep.gif").n_frames == 6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--blur", 5], "--focus"),
        (["--blur", 5, "--focus", 3], "0 (far) to 1"),
        (["--blur", 5, "--focus-at", "99,1"], "56 x 48"),
        (["--blur", 5, "--focus-at", "middle"], "X,Y"),
        (["--blur", 5000, "--focus", 0], "limit of 512 px"),
        (["--blur", 5, "--focus", 0, "--method", "oracle"], "true layers"),
        (["--blur", 5, "--focus", 0, "--device", "abacus"], "--device cpu"),
        (["--blur", 5, "--focus", 0, "--weights", "none.safetensors"], "no such weights file"),
    ],
)
def test_mistake_gets_a_short_message(photo, tmp_path, options, message):
    output = refused(*photo, *options, "--out", tmp_path / "out.png")
    assert message in output
    assert len(output.splitlines()) <= 2


def test_input_is_never_overwritten(photo):
    assert "one of the inputs" in refused(*photo, "--blur", 5, "--focus", 0, "--out", photo[1])


def test_dpt_may_lack_only_the_weights_that_never_run(photo, tmp_path, caplog, monkeypatch):
    options = (*photo[:2], "--method", "identity", "--blur", 5, "--focus", 0, "--out", tmp_path / "d.png")
    published = save_tiny_dpt(tmp_path / "published", without="fusion_stage.layers.0.residual_layer1")
    monkeypatch.setattr(logging.getLogger("transformers"), "propagate", True)
    run(*options, "--depth-model", published)
    assert "residual_layer1" not in caplog.text
    broken = save_tiny_dpt(tmp_path / "broken", without="fusion_stage.layers.1.residual_layer1")
    assert "lacks weights" in refused(*options, "--depth-model", broken)


def test_disparity_is_predicted_by_a_dpt_loaded_from_a_folder(photo, tmp_path):
    save_tiny_dpt(tmp_path / "dpt")
    (tmp_path / "show.py").write_text("def disparity(image, disparity, lens): return disparity.expand_as(image)")
    options = ("--method", f"{tmp_path / 'show.py'}:disparity", "--blur", 5, "--focus", 0, "--out", tmp_path / "d.png")
    assert "disparity = (prediction" in run(*photo[:2], *options, "--depth-model", tmp_path / "dpt")
    shown = images.read_photo(tmp_path / "d.png")
    assert (shown.shape, shown.min(), shown.max()) == ((3, 48, 56), 0, 1)
    (tmp_path / "empty").mkdir()
    assert "cannot load the depth model" in refused(*photo[:2], *options, "--depth-model", tmp_path / "empty")


def test_one_pixel_renders(tmp_path):
    Image.new("RGB", (1, 1), "blue").save(tmp_path / "photo.png")
    np.save(tmp_path / "map.npy", np.zeros((1, 1)))
    run(
        "render",
        tmp_path / "photo.png",
        tmp_path / "map.npy",
        "--method",
        "scatter",
        "--blur",
        2,
        "--focus",
        1,
        "--out",
        tmp_path / "o.png",
    )
    assert Image.open(tmp_path / "o.png").getpixel((0, 0)) == (0, 0, 255)
