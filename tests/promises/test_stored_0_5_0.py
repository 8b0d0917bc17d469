"""What users stored with release 0.5.0 opens, extends and resumes. Never make these files again with newer code."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

import bokehbench
from bokehbench import Dataset
from bokehbench.formats.results import find_runs
from helpers import LEVEL, assert_same_means, run


@pytest.fixture(autouse=True)
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(Path(__file__).with_name("0.5.0"), tmp_path / "stored"))
    monkeypatch.setenv("BOKEHBENCH_CACHE", str(tmp_path / "cache"))


def test_recipe_makes_the_clips_that_it_made():
    run("generate", "clips.toml", "--out", "again")
    assert Dataset("again").manifest.dataset_id == Dataset("clips").manifest.dataset_id
    for was, now in zip(Dataset("clips"), Dataset("again"), strict=True):
        assert was.meta == now.meta
        assert (was.bokeh(2) - now.bokeh(2)).abs().max() <= 1.01 * LEVEL
        assert (was.flow(1) - now.flow(1)).abs().max() < 0.01


def test_results_give_the_means_that_they_gave():
    assert_same_means("results", "leaderboard.csv")


def test_stored_examples_give_the_scores_that_they_gave():
    old = pd.read_csv("leaderboard.csv").set_index(["dataset", "method"]).loc["mine", "scatter"]
    new = bokehbench.evaluate("mine", "scatter", lpips=False)
    assert [new.psnr.mean(), new.ssim_ob.mean()] == pytest.approx([old.psnr, old.ssim_ob], abs=1e-3)


def test_runs_on_clips_go_on_without_scoring_again():
    before = {found.folder: found.read(0) for found in find_runs(Path("results"))}
    job = "score", "clips", "--no-lpips", "--out", "results", "--method"
    run(*job, "scatter,temporal=true", "method.py:render")
    run(*job, "scatter", "--corrupt", "flicker:0.02")
    assert {found.folder: found.read(0) for found in find_runs(Path("results"))} == before
    assert [len(found.scenes()) for found in find_runs(Path("results"))] == [2] * 4
