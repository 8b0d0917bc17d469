import json
from pathlib import Path

import pytest
import torch

from bokehbench import BokehError, Dataset
from bokehbench.generator import TrainingStream
from bokehbench.generator.assets import load_assets
from bokehbench.generator.layered.sampling import GENERATOR_VERSION, LEAST_VISIBLE, draw_scene
from bokehbench.generator.recipes import RECIPES, load_recipe
from helpers import run

RECIPE = '# Größe\nbase = "mini"\nname = "né"\nscenes = 2\n'


def test_pixels_do_not_drift_without_a_new_generator_version(data):
    golden = json.loads(Path(__file__).with_name("golden.json").read_text())[str(GENERATOR_VERSION)]
    dataset = Dataset(data)
    pictures = torch.stack([dataset[scene].bokeh(lens) for scene in (0, 1) for lens in (12, 15)])
    assert dataset.manifest.dataset_id == golden["dataset_id"]
    means = 255 * torch.nn.functional.adaptive_avg_pool2d(pictures, 3).flatten()
    assert means.tolist() == pytest.approx(golden["block_means"], abs=0.05)


def test_first_scenes_do_not_depend_on_the_length(data, tmp_path):
    run("generate", "mini", "--size", 64, "--scenes", 1, "--out", tmp_path)
    assert Dataset(tmp_path)[0] == Dataset(data)[0]
    assert Dataset(tmp_path).manifest.dataset_id == Dataset(data).manifest.dataset_id


def test_both_test_sets_show_the_same_pictures_with_every_layer_visible():
    assets = load_assets("builtin", "test")
    flat, slanted = (draw_scene(RECIPES[n].changed(size=96), assets, 3) for n in ("test-constant", "test-varying"))
    alphas = torch.stack([layer.rgba[3] for layer in flat.scene.layers])
    assert (alphas >= 0.5).byte().argmax(0).flatten().bincount().min() >= LEAST_VISIBLE * 96**2
    for position, (a, b) in enumerate(zip(flat.scene.layers, slanted.scene.layers)):
        assert torch.equal(a.rgba, b.rgba)
        assert not any(a.slope) and all(b.slope)
        assert (b.disparity_map() * 4).floor().unique().tolist() == [3 - position]
    assert [lens.focus for lens in flat.meta.lenses] == [layer.disparity for layer in flat.scene.layers] * 4


@pytest.mark.parametrize("encoding", ["utf-16", "latin-1"])
def test_recipe_in_another_encoding_is_refused_by_that_cause(tmp_path, encoding):
    (tmp_path / "r.toml").write_bytes(RECIPE.encode(encoding))
    with pytest.raises(BokehError, match="is not UTF-8"):
        load_recipe(str(tmp_path / "r.toml"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
def test_recipe_is_read_with_or_without_a_byte_order_mark(tmp_path, encoding):
    (tmp_path / "r.toml").write_bytes(RECIPE.replace("\n", "\r\n").encode(encoding))
    assert load_recipe(str(tmp_path / "r.toml")) == RECIPES["mini"].changed(name="né", scenes=2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("scenez = 2", "'scenez'; did you mean 'scenes'"),
        ("size = 3", "size"),
        ("format_version = 9", "newer"),
        ("=", "TOML"),
        ("", "sets nothing"),
    ],
)
def test_faulty_recipe_is_explained(tmp_path, text, message):
    (tmp_path / "r.toml").write_text(text)
    with pytest.raises(BokehError, match=f"r.toml.*{message}"):
        load_recipe(str(tmp_path / "r.toml"))


def test_stream_gives_each_scene_once_with_its_hidden_background():
    stream = TrainingStream(assets="builtin", scenes=6, size=32)
    alone, shared = list(stream), list(torch.utils.data.DataLoader(stream, batch_size=None, num_workers=2))
    assert [float(s["blur"]) for s in alone] == [float(s["blur"]) for s in shared]
    assert len({float(s["blur"]) for s in alone}) == 6
    assert any(not torch.equal(s["disparity"], s["true_disparity"]) for s in alone)
    for sample in alone:
        changed = (sample["image"] - sample["background"]).abs().amax(0) > 1e-3
        assert 0.03 < changed.float().mean() < 0.97
