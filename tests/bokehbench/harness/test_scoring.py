import importlib
import shutil
import subprocess
import sys
import zipfile

import imagecodecs
import numpy as np
import pytest
import torch
from PIL import Image

from bokehbench import BokehError, Dataset, evaluate, get_method, metrics
from bokehbench.formats.results import find_runs
from helpers import METRICS, ROOT, board, refused, run, scores

QUICK = {"scenes": 1, "lpips": False}


@pytest.fixture
def truths(data, tmp_path):
    run("export", data, "--out", tmp_path / "export", "--with-truth")
    return tmp_path / "export/truth"


def test_rows_are_the_metrics_of_each_image(data):
    table, sample = evaluate(data, "scatter", scenes=2), Dataset(data)[1]
    picture = get_method("scatter").prepare(sample.image, sample.disparity)(sample.lenses[13])
    assert len(table) == 32
    row = table.set_index(["scene", "lens"]).loc[1, 13]
    assert row[list(METRICS)].to_dict() == pytest.approx(
        metrics.score(picture, sample.bokeh(13), sample.band(13)), abs=1e-6
    )


def test_oracle_is_near_the_truth_and_identity_far_from_it(results):
    psnr = {found.record.method: found.table().psnr.mean() for found in find_runs(results)}
    assert psnr["oracle"] > psnr["scatter"] + 5 > psnr["identity"] + 8


def test_function_entry_point_and_files_give_identical_metrics(data, results, tmp_path, monkeypatch):
    info = tmp_path / "packages/mine-1.dist-info"
    info.mkdir(parents=True)
    (info / "METADATA").write_text("Name: mine\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[bokehbench.methods]\nmine = two_layers:render\n")
    shutil.copy(ROOT / "examples/two_layers.py", info.parent)
    monkeypatch.syspath_prepend(info.parent)
    assert "Installed: two_layers:render" in run("methods")
    run("score", data, "--method", "mine", "--out", tmp_path / "r")
    evaluate(data, importlib.import_module("two_layers").render, out=tmp_path / "r")
    run("export", data, "--out", tmp_path / "inputs")
    subprocess.run([sys.executable, ROOT / "examples/from_files.py", tmp_path / "inputs", tmp_path / "p"], check=True)
    run("score", data, "--predictions", tmp_path / "p", "--name", "files", "--out", tmp_path / "r")
    assert scores(tmp_path / "r") == dict.fromkeys(["mine", "render", "files"], scores(results)["two_layers:render"])
    assert not (tmp_path / "inputs/truth").exists()


def test_rerun_scores_only_what_is_missing(data, tmp_path):
    evaluate(data, "rvr", out=tmp_path, **QUICK)
    (first,) = tmp_path.rglob("000000.json")
    before = first.read_bytes()
    assert len(evaluate(data, "rvr", out=tmp_path, scenes=2, lpips=False)) == 32
    assert first.read_bytes() == before
    assert evaluate(data, "rvr", out=tmp_path, scenes=2).lpips.notna().all()


def test_rerun_says_which_methods_it_scores(data, tmp_path):
    job = "score", data, "--scenes", 1, "--no-lpips", "--out", tmp_path, "--method", "identity"
    assert "scoring only" not in run(*job)
    assert "scoring only rvr, since" in run(*job, "rvr")


def test_edit_of_the_code_its_imports_or_its_weights_is_a_new_revision(data, tmp_path):
    """No edit changes the tiny scene or the stored image that a rerun renders, which has the most blur."""
    sources = {
        "method.py": "from pathlib import Path\nimport parts.gain\nhere = Path(__file__).parent\n"
        "def f(image, disparity, lens):\n"
        "    gain = 0.9 * parts.gain.GAIN * float((here / 'declared.txt').read_text())\n"
        "    return image * (gain if lens.blur < 2 else 1)\n"
        "f.card = {'weights': ['declared.txt']}\n",
        "parts/gain.py": "GAIN = 0.9",
        "declared.txt": "0.9",
    }
    (tmp_path / "parts").mkdir()
    found = []
    for edited in range(len(sources) + 1):
        for number, (name, text) in enumerate(sources.items()):
            (tmp_path / name).write_text(text.replace("0.9", "0.7") if number < edited else text)
        found.append(evaluate(data, f"{tmp_path / 'method.py'}:f", out=tmp_path / "r", **QUICK).psnr.mean())
    assert (np.diff(found) < -0.1).all()
    assert board(tmp_path / "r").psnr.tolist() == pytest.approx(found[-1:])


def test_changed_closure_is_scored_again(data, tmp_path):
    def dimmer(gain):
        return lambda image, disparity, lens: image * (gain if len(disparity) < 128 else 1)

    bright, dim = (evaluate(data, dimmer(gain), out=tmp_path, **QUICK).psnr.mean() for gain in (1, 0.5))
    assert dim < bright - 1


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (lambda image, disparity, lens: 255 * image, "0..255"),
        (lambda image, disparity, lens: image * torch.nan, "NaN"),
        (lambda image, disparity, lens: image.permute(1, 2, 0), "channels first"),
        (lambda image, disparity, lens: (255 * image).byte(), "uint8"),
        (lambda image, disparity, lens: None, "NoneType"),
        (lambda image: image, "TypeError"),
        ("scater", "did you mean 'scatter'"),
        ("nowhere.py:f", "nowhere.py:f: cannot be loaded"),
        ("mpib,plane=3", "did you mean 'planes'"),
    ],
)
def test_faulty_method_is_explained_before_any_work(data, tmp_path, method, message):
    with pytest.raises(BokehError, match=message):
        evaluate(data, method, out=tmp_path)
    assert not list(tmp_path.iterdir())


def test_method_that_fails_on_one_image_keeps_its_other_rows_and_is_not_ranked(data, tmp_path):
    unlucky = Dataset(data)[1].lenses[3]

    def flaky(image, disparity, lens):
        return image / (lens != unlucky)

    with pytest.raises(BokehError, match="flaky, 000001_03: returned NaN"):
        evaluate(data, [flaky, "rvr"], out=tmp_path / "r", lpips=False)
    table = board(tmp_path / "r")
    assert table[["status", "samples"]].to_numpy().tolist() == [["ranked", 64], ["incomplete", 63]]
    assert table.loc["flaky", ["rank", *METRICS]].isna().all()


def test_method_cannot_spoil_anothers_inputs(data):
    def vandal(image, disparity, lens):
        return image.zero_() + disparity.zero_()

    table = evaluate(data, [vandal, "rvr"], **QUICK)
    assert table[table.method == "rvr"].psnr.tolist() == evaluate(data, "rvr", **QUICK).psnr.tolist()


def test_corrupted_disparity_is_the_same_for_all_and_ranked_apart(data, tmp_path):
    seen = []

    def spy(image, disparity, lens):
        seen.append(disparity)
        return image

    for _ in range(2):
        evaluate(data, spy, corrupt="noise:0.05", **QUICK)
    assert torch.equal(seen[-1], seen[len(seen) // 2 - 1])
    assert (seen[-1] - Dataset(data)[0].disparity).std() == pytest.approx(0.05, rel=0.15)
    for corrupt in (None, "blur:2", "dilate:2", "erode:2"):
        evaluate(data, "rvr", out=tmp_path / "r", corrupt=corrupt, **QUICK)
    table = board(tmp_path / "r")
    assert table.dataset.tolist() == ["mini", "mini (blur:2)", "mini (dilate:2)", "mini (erode:2)"]
    assert table.psnr.nunique() == 4
    assert "did you mean 'erode'" in refused("score", data, "--method", "rvr", "--corrupt", "erod:1", "--out", tmp_path)


def test_predictions_in_a_wrapped_zip_and_other_forms_are_matched_by_id(data, truths, tmp_path):
    for name in ("000000_00", "000000_01", "000000_02"):
        samples = np.array(Image.open(truths / f"{name}.png"))
        (truths / f"{name}.png").unlink()
        if name.endswith("0"):
            Image.fromarray(samples).save(truths / f"{name}.JPG")
        else:
            deep, rgba = samples.astype(np.uint16) * 257, np.dstack([samples, np.full((64, 64), 255, np.uint8)])
            (truths / f"{name}.png").write_bytes(imagecodecs.png_encode(deep if name.endswith("1") else rgba))
    (truths / "._000000_03.png").write_text("clutter")
    archive = shutil.make_archive(tmp_path / "p", "zip", truths.parent, "truth")
    run("score", data, "--predictions", archive, "--name", "mine", "--no-lpips", "--out", tmp_path / "r")
    psnr = next(find_runs(tmp_path / "r")).table().psnr
    assert psnr[0] < 60
    assert (psnr[1:] == 100).all()
    assert board(tmp_path / "r").lossy["mine"]
    assert "JPEG" in run("leaderboard", tmp_path / "r", "--out", tmp_path / "site")


def test_missing_extra_and_misshapen_predictions_are_named(data, truths, tmp_path):
    arguments = ("score", data, "--predictions", truths, "--name", "mine", "--no-lpips", "--out", tmp_path / "r")
    good = (truths / "000002_00.png").read_bytes()
    (truths / "000001_05.png").rename(truths / "000009_05.png")
    Image.new("RGB", (32, 64)).save(truths / "000002_00.png")
    message = refused(*arguments)
    for part in ("000001_05: missing", "not scored: 000009_05.png", "000002_00: is 32 x 64, not 64 x 64"):
        assert part in message
    assert board(tmp_path / "r").loc["mine", ["status", "samples"]].tolist() == ["incomplete", 62]
    (truths / "000009_05.png").rename(truths / "000001_05.png")
    (truths / "000002_00.png").write_bytes(good)
    run(*arguments)
    assert board(tmp_path / "r").loc["mine", ["status", "psnr"]].tolist() == ["unranked", 100]
    assert "claim the id" in refused("score", data, "--predictions", truths.parent, "--out", tmp_path / "r")


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("../000000_00.png", {}, "points outside"),
        ("/000000_00.png", {}, "points outside"),
        ("000000_00.png", {"external_attr": 0o120777 << 16}, "link"),
        ("000000_00.png", {"file_size": 2**30}, "limit of 512 MB"),
    ],
)
def test_unsafe_zip_member_is_refused(data, tmp_path, name, change, message):
    with zipfile.ZipFile(tmp_path / "p.zip", "w") as archive:
        archive.writestr(name, b"x")
        for key, value in change.items():
            setattr(archive.infolist()[0], key, value)
    assert message in refused("score", data, "--predictions", tmp_path / "p.zip", "--out", tmp_path / "r")
    assert [path.name for path in tmp_path.iterdir()] == ["p.zip"]


def test_card_is_read_from_toml_and_a_built_in_name_is_not_for_the_taking(data, truths, tmp_path):
    card = tmp_path / "card.toml"
    arguments = ("score", data, "--predictions", truths, "--card", card, "--scenes", 1, "--out", tmp_path / "r")
    card.write_text('papr = "x"')
    assert "did you mean 'paper'" in refused(*arguments)
    card.write_text('name = "mpib"')
    assert "built-in" in refused(*arguments)
    card.write_text('name = "Été"', "utf-16")
    assert "save it as UTF-8" in refused(*arguments)
    card.write_bytes('name = "Été"\r\nparameters = 12\r\n'.encode("utf-8-sig"))
    run(*arguments)
    assert board(tmp_path / "r").parameters["Été"] == 12
