"""What users stored with release 0.3.0 opens, extends and resumes. Never make these files again with newer code."""

import json
import shutil
from pathlib import Path

import pytest

from bokehbench import Dataset
from bokehbench.formats.results import find_runs
from bokehbench.formats.rows import RunRecord
from bokehbench.networks.weights import read_header
from helpers import LEVEL, assert_same_means, run


@pytest.fixture(autouse=True)
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(Path(__file__).with_name("0.3.0"), tmp_path / "stored"))


def test_recipe_with_lights_and_blades_makes_the_dataset_that_it_made():
    run("generate", "lights.toml", "--scenes", 1, "--out", "again")
    old, new = Dataset("lights"), Dataset("again")
    assert new.manifest.dataset_id == old.manifest.dataset_id
    assert new[0]._members["meta.json"] == old[0]._members["meta.json"]
    assert (new[0].bokeh(1) - old[0].bokeh(1)).abs().max() <= 1.01 * LEVEL


def test_results_give_the_means_that_they_gave():
    assert_same_means("results", "leaderboard.csv")


def test_packing_keeps_every_stored_value_and_writes_the_newest_version():
    before = [(found.record, found.scenes()) for found in find_runs(Path("results"))]
    run("pack", "results")
    assert [(found.record, found.scenes()) for found in find_runs(Path("results"))] == before
    records = [json.loads(path.read_text().partition("\n")[0]) for path in Path("results").rglob("*.jsonl")]
    assert {record["format_version"] for record in records} == {RunRecord.model_fields["format_version"].default}


def test_runs_go_on_without_scoring_again_unless_their_method_has_changed():
    before = {found.folder: found.read(0) for found in find_runs(Path("results"))}
    methods = ("--method", "scatter", "scatter,highlights=true", "method.py:render", "--metric", "method.py:absolute")
    run("score", "lights", *methods, "--no-lpips", "--out", "results")
    run("score", "pairs", "--method", "scatter", "--no-lpips", "--out", "results")
    run("score", "tiny", "--method", "scatter", "--size", 24, "--no-lpips", "--out", "results")
    run("score", "tiny", "--predictions", "predictions", "--no-lpips", "--out", "results")
    after = {found.folder: found for found in find_runs(Path("results"))}
    assert {folder: after.pop(folder).read(0) for folder in before} == before
    # Only highlight recovery has changed since, so its new rows stand beside the old ones.
    assert [found.record.card.version for found in after.values()] == ["1+highlights.2"]
    assert sum(len(found.scenes()) == 2 for found in find_runs(Path("results"))) == 7


def test_checkpoint_resumes():
    data = ("--data", "tiny", "--validation", "tiny", "--validation-batches", 1)
    assert "going on from step 1" in run("train", "aup-net", *data, "--batch", 1, "--steps", 3, "--out", "run")
    assert read_header(Path("run/checkpoint.safetensors")).steps == 3


def test_real_pairs_are_marked_as_due_for_another_import():
    assert "pairs was imported by release 0.3.0" in run("leaderboard", "results", "--out", "site")
