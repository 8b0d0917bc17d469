"""More metrics, regions and tracks: built-in extras, a user's functions, and new entries."""

import os
import pickle
import shutil
import subprocess
import sys
from types import SimpleNamespace

import flip_evaluator
import numpy as np
import pandas as pd
import pytest
import safetensors.torch
import torch
import torchvision
from DISTS_pytorch import DISTS

import bokehbench
from bokehbench import BokehError, Dataset, evaluate, get_method
from bokehbench.leaderboard.boards import load_boards
from bokehbench.leaderboard.views import board_table
from bokehbench.protocol import measures, regions, tracks
from bokehbench.protocol.measures import Metric
from bokehbench.protocol.regions import Region
from bokehbench.protocol.tracks import TrackKind
from helpers import ROOT, board, refused, run

QUICK = {"scenes": 1, "lpips": False}
MINE = "def mae(prediction, truth):\n    return GAIN * (prediction - truth).abs().mean(0)\nmae.lower_is_better = True\n"


def flat_map(feed, dataset, sample):
    return torch.full_like(sample.disparity, 0.5)


def test_a_metric_a_region_and_a_track_need_only_their_entries(data, tmp_path, monkeypatch):
    largest = SimpleNamespace(against=lambda truth: lambda prediction: (prediction - truth).abs().amax(0))
    metric = Metric("gap", "Gap", largest, lower_is_better=True, digits=3, usual=True)
    region = Region("near", "on near things", compute=lambda sample, lens: sample.disparity > 0.5)
    track = TrackKind("flat", "A flat map", "Every pixel has one depth.", flat_map, word="flat")
    for module, name, entry in ((measures, "METRICS", metric), (regions, "REGIONS", region), (tracks, "TRACKS", track)):
        monkeypatch.setattr(module, name, (*getattr(module, name), entry))
    job = ("--method", "identity", "rvr", "--disparity", "flat", "--scenes", 1, "--no-lpips")
    run("score", data, *job, "--metric", "gap", "--out", tmp_path / "r")
    run("leaderboard", tmp_path / "r", "--out", tmp_path / "site")
    sample, table = Dataset(data)[0], pd.read_csv(tmp_path / "site/leaderboard.csv").set_index("method")
    expected = np.mean(
        [(sample.image - sample.bokeh(n)).abs().amax(0)[sample.disparity > 0.5].mean() for n in range(16)]
    )
    assert table.loc["identity", ["gap_near", "track"]].tolist() == [pytest.approx(expected), "flat"]
    assert table.psnr_near.notna().all()
    tex, page = ((tmp_path / "site" / name).read_text() for name in ("leaderboard.tex", "index.html"))
    assert all(part in tex for part in (r"Gap$_\mathrm{near}{\downarrow}$", f"{expected:.3f}", "a flat map"))
    assert all(part in page for part in ("Gap-near", f"{expected:.3f}", "on near things", "Every pixel has one depth."))


RAISED = """
import inspect, sys
from bokehbench.metrics import ssim
from bokehbench.protocol import measures
exec(inspect.getsource(measures).replace('metrics.ssim", ', 'metrics.ssim", version="2", '), vars(measures))
ssim.finish = lambda mean: mean / 2
import bokehbench
bokehbench.tables("r")["leaderboard"].to_pickle("before")
bokehbench.evaluate(sys.argv[1], "scatter", out="r", lpips=False)
bokehbench.tables("r")["leaderboard"].to_pickle("after")
"""


def test_raising_a_metrics_version_never_relabels_a_stored_score(tmp_path):
    """The edit must come before the package's other modules are imported, so it gets a process of its own."""
    stored = ROOT / "tests/promises/0.4.0"
    shutil.copytree(stored / "results/tiny-1dfbded9-p1", tmp_path / "r/tiny-1dfbded9-p1")
    old = board(tmp_path / "r")
    subprocess.run([sys.executable, "-c", RAISED, stored / "tiny"], cwd=tmp_path, check=True)
    before, after = (pd.read_pickle(tmp_path / name).set_index("method") for name in ("before", "after"))
    assert before.ssim.equals(old.ssim)
    assert "SSIM here is of version 1" in before.notes["scatter"]
    assert after.ssim["scatter"] == pytest.approx(old.ssim["scatter"] / 2, abs=1e-4)
    assert (np.isnan(after.ssim["method:render"]), after.status["method:render"]) == (True, "ranked")
    assert "SSIM is blank for rows that have it from another version" in after.notes["method:render"]


def test_flip_is_its_packages(data):
    row, sample = evaluate(data, "identity", metrics="flip", **QUICK).iloc[13], Dataset(data)[0]
    truth, test = (one.permute(1, 2, 0).contiguous().numpy() for one in (sample.bokeh(13), sample.image))
    errors, mean, _ = flip_evaluator.evaluate(truth, test, "LDR", applyMagma=False)
    assert [row.flip, row.flip_ob] == pytest.approx([mean, errors[..., 0][sample.band(13)].mean()], abs=1e-6)


def test_dists_is_its_packages(lights, tmp_path, monkeypatch):
    """This runs on VGG-16's real weights if BOKEHBENCH_DISTS_BACKBONE names them, and otherwise on random ones."""
    torch.manual_seed(0)
    vgg = torch.nn.ModuleDict({"features": torchvision.models.vgg.make_layers(torchvision.models.vgg.cfgs["D"])})
    if real := os.environ.get("BOKEHBENCH_DISTS_BACKBONE"):
        vgg.load_state_dict(safetensors.torch.load_file(real))
    else:
        safetensors.torch.save_file(vgg.state_dict(), tmp_path / "vgg.safetensors")
        monkeypatch.setenv("BOKEHBENCH_DISTS_BACKBONE", str(tmp_path / "vgg.safetensors"))
    row, sample = (
        evaluate(lights, "identity", metrics=["dists"], out=tmp_path / "r", **QUICK).iloc[3],
        Dataset(lights)[0],
    )
    monkeypatch.setattr(torchvision.models, "vgg16", lambda **_: vgg)
    expected = float(DISTS()(sample.bokeh(3)[None], sample.image[None]).detach())
    assert expected > 0.005
    assert row.dists == pytest.approx(expected, abs=1e-6)
    assert ("other weights" in board(tmp_path / "r").notes["identity"]) == (not real)


def test_users_metric_is_filled_in_alone_ranks_a_board_and_never_mixes_with_its_old_values(data, tmp_path):
    def score(gain, *methods):
        (tmp_path / "mine.py").write_text(f"GAIN = {gain}\n{MINE}")
        return evaluate(data, list(methods), metrics=[f"{tmp_path}/mine.py:mae"], out=tmp_path / "r", **QUICK)

    before = evaluate(data, ["rvr", "scatter"], out=tmp_path / "r", **QUICK)
    first = score(1, "rvr", "scatter")
    pd.testing.assert_frame_equal(first[before.columns], before)  # times included
    assert (first.mae_ob > first.mae).mean() > 0.8
    table = board(tmp_path / "r", rank_by="mae_ob")
    assert table.mae_ob.is_monotonic_increasing
    assert list(table.ranked_by) == ["mae_ob"] * 2
    assert score(2, "rvr").mae.tolist() == pytest.approx((2 * first.mae[:16]).tolist())
    table = board(tmp_path / "r", rank_by="mae")
    assert (table.mae["rvr"], table.status["scatter"]) == (pytest.approx(2 * first.mae[:16].mean()), "unranked")
    assert "another version" in table.notes["scatter"]
    assert "did you mean 'mae'" in refused(
        "leaderboard", tmp_path / "r", "--rank-by", "mea", "--out", tmp_path / "site"
    )


def test_metric_may_be_a_function_that_gives_a_number_or_an_entry_point(data, tmp_path, monkeypatch):
    def brightness(prediction, truth):
        return float(prediction.zero_().sum() + 1e-9 * truth.mean())

    brightness.lower_is_better = False
    (info := tmp_path / "mine-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: mine\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[bokehbench.metrics]\nmine = my_metrics:mae\n")
    (tmp_path / "my_metrics.py").write_text(f"GAIN = 1\n{MINE}")
    monkeypatch.syspath_prepend(tmp_path)
    row, sample = evaluate(data, "identity", metrics=[brightness, "mine"], **QUICK).iloc[0], Dataset(data)[0]
    expected = [1e-9 * float(sample.bokeh(0).mean()), float((sample.image - sample.bokeh(0)).abs().mean())]
    assert [row.brightness, row.mae] == pytest.approx(expected, rel=1e-5, abs=0)
    assert "brightness_ob" not in row


def test_metric_may_be_tiny_huge_random_or_in_need_of_the_datasets_size(data, tmp_path):
    def tiny(prediction, truth):
        return 1e-12 * (prediction - truth).square().mean()

    def huge(prediction, truth):
        return 1e3 + (prediction - truth).abs().mean().double()

    def chance(prediction, truth):
        return np.random.default_rng().random()

    def choosy(prediction, truth):
        return float(truth.view(3, 64, 64).mean())

    for metric in (tiny, huge, chance, choosy):
        metric.lower_is_better = True
    for method in ("rvr", "identity"):
        evaluate(data, method, metrics=[tiny, huge, chance, choosy], out=tmp_path, **QUICK)
    (found,) = load_boards([tmp_path])
    printed = {column.head: {cell.text for cell in column.cells} for column in board_table(found).columns}
    assert [len(printed[name] - {""}) for name in ("tiny", "huge", "chance", "choosy")] == [2, 2, 2, 1]


@pytest.mark.parametrize(
    ("name", "body", "direction", "message"),
    [
        ("fine", "0.0", "", "say which way is better"),
        ("rank", "0.0", "True", "another column"),
        ("edge_ob", "0.0", "True", "another column"),
        ("fine", "truth", "True", r"return a map \[H, W\]"),
        ("fine", "float('nan')", "True", "NaN"),
        ("fine", "1 / 0", "True", r"ZeroDivisionError.*m.py, line 1"),
    ],
)
def test_faulty_metric_is_explained_before_any_work(data, tmp_path, name, body, direction, message):
    ending = f"{name}.lower_is_better = {direction}" if direction else ""
    (tmp_path / "m.py").write_text(f"def {name}(prediction, truth): return {body}\n{ending}")
    with pytest.raises(BokehError, match=message):
        evaluate(data, "identity", metrics=f"{tmp_path}/m.py:{name}", out=tmp_path / "r")
    assert not (tmp_path / "r").exists()


def test_lpips_from_other_weights_is_kept_apart_and_a_rerun_replaces_it(data, tmp_path, monkeypatch):
    from bokehbench.metrics import lpips

    other = safetensors.torch.load_file(os.environ[lpips.BACKBONE])
    safetensors.torch.save_file({key: -2 * value for key, value in other.items()}, tmp_path / "right.safetensors")
    wrong = evaluate(data, ["rvr", "scatter"], out=tmp_path / "r", scenes=1)
    assert "other weights" in board(tmp_path / "r").notes["rvr"]
    monkeypatch.setenv(lpips.BACKBONE, str(tmp_path / "right.safetensors"))
    monkeypatch.setattr(lpips, "_BACKBONE_SUM", sum(2 * float(value.double().abs().sum()) for value in other.values()))
    right = evaluate(data, "rvr", out=tmp_path / "r", scenes=1)
    table = board(tmp_path / "r")
    assert table.lpips["rvr"] == pytest.approx(right.lpips.mean()) != pytest.approx(wrong.lpips[:16].mean())
    assert np.isnan(table.lpips["scatter"])


def test_notebook_conveniences(data, results, tmp_path):
    dataset = Dataset(data)
    sample, method = dataset[1], get_method("scatter")
    assert repr(sample) == "Sample(key='000001', lenses=16)"
    picture = method.prepare(sample.image, sample.disparity)(sample.lenses[5])
    assert torch.equal(pickle.loads(pickle.dumps(method))(sample.image, sample.disparity, sample.lenses[5]), picture)
    batch = next(iter(torch.utils.data.DataLoader(dataset.pairs(), batch_size=24)))
    assert (len(dataset.pairs()), batch["image"].shape, batch["focus_point"].shape) == (64, (24, 3, 64, 64), (24, 2))
    assert torch.equal(batch["bokeh"][21], sample.bokeh(5))
    assert (int(batch["scene"][21]), float(batch["blur"][21])) == (1, sample.lenses[5].blur)
    last = run("score", data, "--method", "scatter", "--out", tmp_path).splitlines()[-1].split("|")
    table = bokehbench.tables(results)["leaderboard"].set_index("method")
    assert [cell.strip() for cell in last[1:5]] == [
        "scatter",
        "64 of 64",
        f"{table.psnr['scatter']:.2f}",
        f"{table.psnr_ob['scatter']:.2f}",
    ]
