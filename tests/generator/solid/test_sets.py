from itertools import combinations

import datasets
import numpy as np
import pytest
import webdataset

from bokehbench import Dataset, get_method
from bokehbench.generator import TrainingStream, packs
from bokehbench.generator.maker import scene_maker
from bokehbench.generator.recipes import RECIPES
from bokehbench.generator.solid.kind import KIND
from bokehbench.generator.solid.layout import Camera, try_layout
from bokehbench.generator.solid.shapes import random_shape
from helpers import board, contents, psnr, refused, run

JOB = ("generate", "mini-solid", "--size", 96, "--scenes", 4, "--out")
# For each scene, the means of its map and of its last truth: whole, and in the top-left corner, which a flip moves.
GOLDEN = [
    [0.3585, 0.1368, 0.4099, 0.2391],
    [0.3368, 0.0898, 0.3894, 0.3647],
    [0.372, 0.1805, 0.4895, 0.4445],
    [0.3594, 0.3843, 0.4115, 0.4037],
]


@pytest.fixture(scope="module")
def solid(tmp_path_factory):
    folder = tmp_path_factory.mktemp("solid")
    run(*JOB, folder)
    return folder


def test_scenes_are_those_of_this_version(solid):
    """If this fails, solid scenes have changed: raise SOLID_VERSION, and score test-solid again."""
    dataset = Dataset(solid)
    assert dataset.manifest.dataset_id == "f039a576c2e72f5e"
    pictures = [(sample.disparity, sample.bokeh(7)) for sample in dataset]
    found = [[float(part.mean()) for one in pair for part in (one, one[..., :40, :30])] for pair in pictures]
    assert np.array(found) == pytest.approx(np.array(GOLDEN), abs=3e-4)


def test_scene_has_a_floor_a_backdrop_and_three_objects_in_focus(solid):
    for sample in Dataset(solid):
        focuses = [lens.focus for lens in sample.lenses[:4]]
        assert sample.meta.focus_layers == (0, 1, 2, 3) * 2
        assert focuses == sorted(set(focuses), reverse=True)
        assert 0.7 < sample.disparity.max() <= 1
        assert sample.disparity.min() == pytest.approx(focuses[3], abs=1e-5)
        assert (np.histogram(sample.disparity, 6, (0.1, 0.7))[0] > 0).all()
        assert 0.05 < sample.band(7).float().mean() < 0.95
        assert sample.layers() == []


def test_scatter_matches_the_truth_away_from_edges(solid):
    sample = Dataset(solid)[0]
    picture, away = get_method("scatter").prepare(sample.image, sample.disparity)(sample.lenses[4]), ~sample.band(4)
    away[:8] = away[:, :8] = away[:, -8:] = away[-8:] = False
    assert psnr(picture[:, away], sample.bokeh(4)[:, away]) > psnr(sample.image[:, away], sample.bokeh(4)[:, away]) + 12


def test_things_do_not_overlap_in_space():
    rng = np.random.default_rng(0)
    camera, models = Camera.random(rng), [random_shape(rng)[0] for _ in range(7)]
    things, _ = next(filter(None, (try_layout(camera, models, [0.7] * 7, rng) for _ in range(200))))
    cells = [set(map(tuple, (thing.to_world(thing.model.voxels) / 0.005).astype(int))) for thing in things]
    assert not any(a & b for a, b in combinations(cells, 2))


@pytest.mark.parametrize("runs", [[("--workers", 2)], [("--part", "1/2"), ("--part", "0/2")], [("--scenes", 1), ()]])
def test_workers_parts_and_a_resumed_run_write_the_same_bytes(solid, tmp_path, runs):
    for options in runs:
        run(*JOB, tmp_path, *options)
    assert contents(tmp_path) == contents(solid)


def test_stock_readers_read_the_set(solid, tmp_path):
    expected = (Dataset(solid)[1].bokeh(3) * 255).round().permute(1, 2, 0).numpy()
    stock = list(webdataset.WebDataset(sorted(map(str, solid.glob("*.tar"))), shardshuffle=False).decode("pil"))
    hub = datasets.load_dataset(str(solid), cache_dir=tmp_path)["test"]
    for rows in (stock, hub):
        assert len(rows) == 4
        assert np.array_equal(rows[1]["bokeh_03.png"], expected)


def test_all_leaves_out_the_oracle_with_a_note(solid, tmp_path):
    assert "oracle is left out" in run(
        "score", solid, "--method", "all", "--scenes", 1, "--no-lpips", "--out", tmp_path / "r"
    )
    assert "oracle" not in board(tmp_path / "r").index


def test_recipe_file_starts_from_a_solid_one_and_trains(tmp_path):
    recipe = tmp_path / "mine.toml"
    recipe.write_text(
        'base = "train-solid"\nassets = "builtin"\nmeshes = "builtin"\nsize = 64\nscenes = 1\nobjects = [4, 4]'
    )
    run("generate", recipe, "--out", tmp_path / "data")
    assert sum(name.startswith("shape:") for name in Dataset(tmp_path / "data")[0].meta.assets) == 4
    (sample,) = TrainingStream(str(recipe))
    assert sample["true_disparity"].equal(Dataset(tmp_path / "data")[0].disparity)
    job = ("--data", tmp_path / "data", "--validation", tmp_path / "data", "--steps", 1, "--validation-batches", 1)
    run("train", "deepfocus", *job, "--out", tmp_path / "a")
    assert "give it layered scenes" in refused("train", "inpainter", *job, "--out", tmp_path / "b")
    recipe.write_text('base = "mini-solid"\nforegrounds = 2')
    assert "unknown key 'foregrounds'" in refused("generate", recipe, "--out", tmp_path / "other")


@pytest.mark.parametrize(
    ("job", "message"),
    [
        (("mini", "--backend", "mitsuba"), "no mitsuba back end"),
        (("mini-lights", "--backend", "mitsuba"), "no mitsuba back end"),
        (("mini", "--meshes", "meshes"), "takes no --meshes"),
        (("mini-solid", "--meshes", "meshes"), "assets fetch meshes"),
    ],
)
def test_option_of_another_kind_is_refused(tmp_path, job, message):
    assert message in refused("generate", *job, "--out", tmp_path)


def test_set_traced_by_mitsuba_has_an_id_of_its_own():
    ids = {name: scene_maker(RECIPES["mini-solid"], backend=name).dataset_id for name in KIND.backends}
    assert ids["auto"] == ids["cpu"] == ids["cuda"] == ids["reference"] != ids["mitsuba"]


def test_mesh_pack_is_split_and_credited():
    items = packs.listing("meshes")
    assert len({item.sha256 for item in items}) == len(items) >= 150
    assert {item.split for item in items} == {"train", "test"}
    assert all(item.credit and item.licence for item in items)
    assert (RECIPES["test-solid"].scenes, RECIPES["test-solid"].lenses) == (50, 8)
