"""What users stored with release 0.2.0 opens, extends and resumes. Never make these files again with newer code."""

import os
import shutil
from pathlib import Path

import pandas as pd
import pytest

from bokehbench import Dataset
from bokehbench.formats.results import find_runs
from helpers import LEVEL, METRICS, SHARED, assert_same_means, run

STORED = Path(__file__).with_name("0.2.0")


@pytest.fixture(autouse=True)
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "stored"))


def test_solid_recipe_makes_the_dataset_that_it_made():
    run("generate", "solid.toml", "--out", "again")
    assert Dataset("solid").manifest.dataset_id == Dataset("again").manifest.dataset_id
    for was, now in zip(Dataset("solid"), Dataset("again"), strict=True):
        assert was._members["meta.json"] == now._members["meta.json"]
        assert (was.bokeh(1) - now.bokeh(1)).abs().max() <= 1.01 * LEVEL


def test_results_give_the_means_that_they_gave_before_and_after_packing():
    before = [(found.record, found.scenes()) for found in find_runs(Path("results"))]
    run("pack", "results")
    assert [(found.record, found.scenes()) for found in find_runs(Path("results"))] == before
    assert_same_means("results", "leaderboard.csv")


def test_results_extend_under_any_spelling_without_scoring_again():
    """That release seeded a random method otherwise, so those rows cannot be replayed on the same hardware."""

    def first_scenes():
        return {run.folder: run.read(0) for run in find_runs(Path("results")) if not run.record.probe_spread}

    before = first_scenes()
    methods = "scatter", os.path.abspath("method.py:render"), "./chance.py:render"
    run("score", "solid", "--method", *methods, "--no-lpips", "--out", "results")
    run("score", "solid", "--predictions", "predictions", "--scenes", 1, "--no-lpips", "--out", "results")
    assert first_scenes() == before
    assert sum(len(found.scenes()) == 2 for found in find_runs(Path("results"))) == 3


def test_protocol_gives_the_scores_that_it_gave(monkeypatch):
    names = list(METRICS if SHARED.is_dir() else METRICS[:4])
    if SHARED.is_dir():
        monkeypatch.setenv("BOKEHBENCH_LPIPS_BACKBONE", str(SHARED / "weights/alexnet-features.safetensors"))
    run("score", "solid", "--method", "scatter", "--corrupt", "erode:1", "--scenes", 1, "--out", "again")
    ((new,), old) = find_runs(Path("again")), next(r for r in find_runs(Path("results")) if r.record.track == "erode:1")
    assert new.folder.name == old.folder.name
    pd.testing.assert_frame_equal(new.table()[names], old.table()[names], atol=1e-3)
