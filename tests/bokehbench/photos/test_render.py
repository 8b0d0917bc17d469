import json
import logging

import numpy as np
import OpenEXR
import pytest
import torch
from PIL import Image

from bokehbench import Dataset, Lens, get_method, images
from bokehbench.generator import trace
from helpers import layered, psnr, refused, run, texture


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


def save_tiny_dpt(folder, without=None):
    import transformers

    torch.manual_seed(0)
    sizes = {"hidden_size": 16, "intermediate_size": 16, "fusion_hidden_size": 16, "neck_hidden_sizes": [8] * 4}
    layout = {"num_hidden_layers": 4, "num_attention_heads": 2, "backbone_out_indices": [0, 1, 2, 3], "image_size": 64}
    network = transformers.DPTForDepthEstimation(
        transformers.DPTConfig(**sizes, **layout, initializer_range=0.2)
    ).eval()
    kept = {key: value for key, value in network.state_dict().items() if not (without and without in key)}
    network.save_pretrained(folder, state_dict=kept)
    transformers.DPTImageProcessor(size={"height": 64, "width": 64}).save_pretrained(folder)
    return folder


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


def test_blb_import_keeps_radii_and_encodes_colour(tmp_path):
    def exr(path, planes):
        OpenEXR.File({}, {name: np.array(plane, np.float32) for name, plane in zip("RGB", planes)}).write(str(path))

    depth, light = np.where(np.arange(48) < 20, 14.0, 65504.0) * np.ones((32, 1)), 1.5 * texture(32, 48).numpy()
    for name in ("10", "9"):
        (folder := tmp_path / "BLB/data" / name).mkdir(parents=True)
        info = {"blur_parameters": [50, 100], "focus_distances": [14, 30, 90], "f_stops": [1, 2]}
        (folder / "info.json").write_text(json.dumps(info))
        exr(folder / "depth.exr", [depth] * 3)
        exr(folder / "image.exr", light)
        for blur, focus in np.ndindex(2, 3):
            exr(folder / f"bokeh_{blur:02d}_{focus:02d}.exr", light / (1 + 3 * blur + focus))
    run("import", "blb", tmp_path / "BLB", "--out", tmp_path / "data")
    sample = Dataset(tmp_path / "data")[0]
    assert sample.meta.assets == ("9",)
    assert sample.lenses[4].radius_px(sample.disparity).numpy() == pytest.approx(
        100 * np.abs(1 / depth - 1 / 30), abs=1e-4
    )
    assert sample.image.numpy() == pytest.approx(light.clip(0, 1) ** (1 / 2.2), abs=0.002)
    assert sample.bokeh(4).numpy() == pytest.approx((light / 5) ** (1 / 2.2), abs=0.002)
    assert sample.band(4)[5].nonzero().flatten().tolist() == list(range(16, 24))
    run("score", tmp_path / "data", "--method", "scatter", "--out", tmp_path / "r")
    assert "blb: 2 scenes, 12 images" in run("leaderboard", tmp_path / "r", "--out", tmp_path / "site")
    assert "no true layers" in refused("score", tmp_path / "data", "--method", "oracle", "--out", tmp_path / "r")
    (folder / "bokeh_01_02.exr").unlink()
    assert "bokeh_01_02.exr is missing" in refused("import", "blb", tmp_path / "BLB", "--out", tmp_path / "other")
