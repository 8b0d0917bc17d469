"""Importing real pairs, on pairs made from our own scenes."""

import json
import shutil

import datasets
import numpy as np
import pandas as pd
import pytest
import torch

import bokehbench
from bokehbench import Dataset, evaluate, images
from bokehbench.generator.maker import scene_maker
from bokehbench.generator.recipes import RECIPES
from bokehbench.photos.pairs import layouts
from helpers import psnr, refused, run, save_tiny_dpt

EXPOSURE = torch.tensor([0.6, 0.7, 0.8])[:, None, None]
BLURS = {2.0: 15.0, 4.0: 7.5}


@pytest.fixture(scope="module")
def scenes(request):
    scale = getattr(request, "param", 1)
    blurs = tuple(scale * blur for blur in BLURS.values())
    maker = scene_maker(RECIPES["mini-solid"].changed(size=scale * 192, rays=128, blurs=blurs))
    return [maker(index) for index in range(3)]


def shot(picture):
    """Return a shot that is darker, and a pixel to the right."""
    return (picture * EXPOSURE ** (1 / 2.2)).roll(1, 2)


def save_map(scene, path):
    path.parent.mkdir(exist_ok=True)
    np.save(path, scene.disparity.numpy())


@pytest.fixture
def pairs(scenes, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for number, scene in enumerate(scenes):
        images.save_image(scene.image, tmp_path / f"sharp/Shot {number}.png")
        images.save_image(shot(scene.bokeh(number)), tmp_path / f"blurred/shot {number}.TIF")
        save_map(scene, tmp_path / f"maps/SHOT {number}.npy")
    return "import", "pairs", "sharp", "blurred", "--disparity", "maps"


@pytest.mark.parametrize("scenes", [2], indirect=True)  # the size at which a photograph is fitted
def test_lens_exposure_and_shift_are_found(pairs, scenes):
    run(*pairs)
    dataset, fits, errors = Dataset("data/pairs"), pd.read_csv("data/pairs/fits.csv"), []
    for number, (scene, sample) in enumerate(zip(scenes, dataset, strict=True)):
        true, (found,) = scene.lenses[number], sample.lenses
        low, span = float(scene.disparity.min()), float(np.ptp(scene.disparity.numpy()))  # the map is stretched
        gain = fits.loc[number, ["gain_red", "gain_green", "gain_blue"]].to_numpy(float) * EXPOSURE.flatten().numpy()
        errors.append(
            [abs(found.blur / span / true.blur - 1), abs(found.focus * span + low - true.focus), np.abs(gain - 1).max()]
        )
        assert psnr(sample.bokeh(0)[..., :-1], scene.bokeh(number)[..., :-1]) > 38
        assert sample.band(0).any()
    assert (np.median(errors, 0) < [0.1, 0.03, 0.03]).all(), errors
    assert fits[["shift_x", "shift_y", "fits_badly"]].to_numpy().tolist() == [[-1, 0, False]] * 3
    assert images.read_photo(dataset.folder / "contact-sheet-00.jpg").shape[1] > 3 * 192


def test_options_make_other_sets_and_a_rerun_makes_only_what_is_missing(pairs, scenes, tmp_path):
    mask = torch.zeros(3, 192, 192)
    mask[:, 150, 20] = 1
    for number in range(3):
        images.save_image(mask, tmp_path / f"masks/shot {number}.png")
    for name, options in {
        "plain": (),
        "shot": ("--as-shot",),
        "small": ("--size", 96),
        "masked": ("--masks", "masks"),
    }.items():
        run(*pairs, *options, "--out", name)
    plain, as_shot, small, masked = (Dataset(name) for name in ("plain", "shot", "small", "masked"))
    assert len({one.manifest.dataset_id for one in (plain, as_shot, small, masked)}) == 4
    assert torch.equal(as_shot[0].bokeh(0), images.quantise(shot(scenes[0].bokeh(0))))
    assert "exposure" in plain.manifest.fitted
    assert "exposure" not in as_shot.manifest.fitted
    assert (small[0].image.shape, small[0].lenses[0].blur) == (
        (3, 96, 96),
        pytest.approx(plain[0].lenses[0].blur / 2, abs=1e-3),
    )
    assert (masked[0].lenses[0].focus_point, masked[0].lenses[0].focus) == (
        (20, 150),
        pytest.approx(float(masked[0].disparity[150, 20])),
    )
    shards = {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in plain.folder.glob("*.tar")}
    report = (plain.folder / "fits.csv").read_bytes()
    for name in ("shard-00001.tar", "fits.csv"):
        (plain.folder / name).unlink()
    run(*pairs, "--out", "plain")
    assert (Dataset("plain").manifest, (plain.folder / "fits.csv").read_bytes()) == (plain.manifest, report)
    assert all(path.read_bytes() == content for path, (content, _) in shards.items())
    assert sum(path.stat().st_mtime_ns == time for path, (_, time) in shards.items()) == 2


def test_faulty_files_are_named_before_any_work_and_another_scenes_target_is_left_out(pairs, scenes, tmp_path):
    target = tmp_path / "blurred/shot 1.TIF"
    target.rename(tmp_path / "blurred/other.tif")
    assert all(part in refused(*pairs) for part in ("other.tif has no partner", "Shot 1.png has no partner"))
    (tmp_path / "blurred/other.tif").unlink()
    target.write_text("no picture")
    images.save_image(scenes[2].bokeh(0)[:, :150], tmp_path / "blurred/shot 2.TIF")
    assert all(part in refused(*pairs) for part in ("shot 1.TIF", "shot 2.TIF is 192 x 150"))
    assert not (tmp_path / "data").exists()
    images.save_image(scenes[0].bokeh(0), target)
    images.save_image(scenes[2].bokeh(0)[:, :189], tmp_path / "blurred/shot 2.TIF")
    assert "shot 1.TIF shows another scene" in run(*pairs)
    assert [sample.image.shape[1] for sample in Dataset("data/pairs")] == [192, 189]
    assert "Pairs left out: 1." in (tmp_path / "data/pairs/README.md").read_text()
    assert "are the two swapped" in refused("import", "pairs", "blurred", "sharp", "--disparity", "maps", "--out", "x")


def test_realbokeh_with_unequal_scenes_is_ranked_by_psnr_and_broken_down_by_f_number(scenes, tmp_path):
    split = tmp_path / "RealBokeh/test"
    (split / "metadata").mkdir(parents=True)
    for name, scene, numbers in (("10", scenes[0], [2.0, 4.0]), ("9", scenes[1], [4.0])):
        targets = [f"gt/{name}/{name}_f{number}.JPG" for number in numbers]
        facts = {"id": int(name), "source_image": f"in/{name}_f22.JPG", "target_images": targets, "target_avs": numbers}
        (split / f"metadata/{name}.json").write_text(json.dumps(facts | {"ISO": 100}))
        images.save_image(scene.image, split / f"in/{name}_f22.png")
        save_map(scene, tmp_path / f"maps/{name}.npy")
        for number, target in zip(numbers, targets):
            images.save_image(scene.bokeh(0 if number == 2 else 4), split / target)
    run("import", "realbokeh", split.parent, "--disparity", tmp_path / "maps", "--out", tmp_path / "data")
    dataset = Dataset(tmp_path / "data")
    assert [[lens.f_number for lens in sample.lenses] for sample in dataset] == [[4], [2, 4]]
    assert dataset[1].lenses[0].blur == pytest.approx(2 * dataset[1].lenses[1].blur, abs=0.002)
    assert len(dataset.pairs()) == len(evaluate(dataset, "scatter", out=tmp_path / "r", lpips=False)) == 3
    evaluate(dataset, "identity", out=tmp_path / "r", lpips=False)
    tables = bokehbench.tables(tmp_path / "r")
    assert tables["leaderboard"][["status", "ranked_by"]].to_numpy().tolist() == [
        ["ranked", "psnr"],
        ["reference", "psnr"],
    ]
    assert tables["by_f_number"].pivot(index="method", columns="f_number", values="psnr").shape == (2, 2)
    run("leaderboard", tmp_path / "r", "--out", tmp_path / "site")
    for name in ("leaderboard.csv", "leaderboard.md", "leaderboard.tex", "index.html"):
        assert "was fitted to its target" in (tmp_path / "site" / name).read_text()
    loaded = datasets.load_dataset(str(tmp_path / "data"), cache_dir=tmp_path / "hub")["test"]
    assert [row["bokeh_01.png"] is None for row in loaded] == [True, False]
    (split / "gt/9/9_f4.0.JPG").unlink()
    assert "9.json lists gt/9/9_f4.0.JPG" in refused("import", "realbokeh", split.parent)
    assert "has no train/" in refused("import", "realbokeh", split.parent, "--split", "train")
    shutil.rmtree(split / "gt")
    assert "has no targets" in refused("import", "realbokeh", split.parent)


def test_ebb_splits_and_a_depth_model(scenes, tmp_path):
    for name in ("Training/original/7", "Training/original/4400", "validation/in/1"):
        images.save_image(scenes[0].image[:, :64, :80], tmp_path / f"{name}.jpg")
    shutil.copytree(tmp_path / "Training/original", tmp_path / "Training/bokeh")
    shutil.copytree(tmp_path / "validation/in", tmp_path / "validation/gt")
    names = {
        split: [scene.names[0] for scene in layouts.ebb(tmp_path, split).scenes]
        for split in ("train", "val294", "validation")
    }
    assert names == {"train": ["7"], "val294": ["4400"], "validation": ["1"]}
    run("import", "ebb", tmp_path, "--depth-model", save_tiny_dpt(tmp_path / "dpt"), "--out", tmp_path / "data")
    assert Dataset(tmp_path / "data").manifest.name == "ebb-val294-part"
    assert Dataset(tmp_path / "data")[0].lenses[0].f_number == 1.8
    assert "depth from dpt@" in Dataset(tmp_path / "data").manifest.fitted
