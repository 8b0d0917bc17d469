"""A method whose output has changed never keeps its old scores, however the change came."""

from pathlib import Path

import pytest
import torch

from bokehbench import evaluate, get_method
from bokehbench.formats.results import Run, find_runs
from bokehbench.formats.rows import SceneRows
from helpers import board

QUICK = {"scenes": 1, "lpips": False}
SETTINGS = {}


def second_stage(image, disparity, lens):
    """Like a checkpoint that no card lists, of a stage that the tiny scene does not reach."""
    SETTINGS["calls"] += len(disparity) < 128
    return image * SETTINGS["gain" if len(disparity) < 128 else "tiny"]


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    SETTINGS.update(gain=1.0, tiny=1.0, calls=0)


def test_unchanged_method_renders_one_image_again_and_keeps_its_rows(data):
    first = evaluate(data, second_stage, out="rows", **QUICK)
    assert evaluate(data, second_stage, out="rows", **QUICK).equals(first)
    assert SETTINGS["calls"] == 16 + 1


def test_change_that_nothing_lists_retires_the_rows_of_every_board_and_keeps_them_on_disk(data):
    before = evaluate(data, second_stage, out="rows", **QUICK).psnr.mean()
    evaluate(data, second_stage, out="rows", corrupt="blur:2", **QUICK)
    SETTINGS["gain"] = 0.99
    after = evaluate(data, second_stage, out="rows", **QUICK).psnr.mean()
    assert after == evaluate(data, second_stage, **QUICK).psnr.mean() != before
    assert board("rows").psnr.tolist() == pytest.approx([after])
    assert len(list(Path("rows").glob("*/.superseded/*/*/000000.json"))) == 2


def test_change_that_only_the_tiny_scene_shows_starts_afresh_too(data):
    evaluate(data, second_stage, out="rows", **QUICK)
    SETTINGS.update(tiny=0.5, calls=0)
    evaluate(data, second_stage, out="rows", **QUICK)
    assert (SETTINGS["calls"], len(list(find_runs(Path("rows"))))) == (16, 1)


def test_rows_of_another_machine_are_kept_within_its_rounding_and_chance(data):
    def noisy(image, disparity, lens):
        return (image + 0.02 * torch.randn(1) * SETTINGS.get("sign", 1)).clamp(0, 1)

    first = evaluate(data, noisy, out="rows", **QUICK)
    (path,) = Path("rows").rglob("000000.json")
    SceneRows.load(path).model_copy(update={"hardware": "a GPU"}).save(path)
    SETTINGS["sign"] = -1  # as that device's generator gives other numbers for the same seed
    assert evaluate(data, noisy, out="rows", **QUICK).psnr.equals(first.psnr)


def test_built_in_method_is_one_row_by_name_or_as_an_object(data):
    by_name = evaluate(data, "sterefo,downsample=true", out="rows", **QUICK)
    assert evaluate(data, get_method("sterefo", downsample=True), out="rows", **QUICK).equals(by_name)
    assert board("rows").origin.to_dict() == {"sterefo,downsample=true": "built-in"}


def test_values_that_another_command_adds_meanwhile_are_kept(data, monkeypatch):
    def first(prediction, truth):
        return 1.0

    def second(prediction, truth):
        return 2.0

    def add_after_the_other(run, rows, add=Run.add):
        monkeypatch.setattr(Run, "add", add)
        evaluate(data, "identity", metrics=second, out="rows", **QUICK)
        add(run, rows)

    first.lower_is_better = second.lower_is_better = True
    monkeypatch.setattr(Run, "add", add_after_the_other)
    evaluate(data, "identity", metrics=first, out="rows", **QUICK)
    assert board("rows").loc["identity", ["first", "second"]].tolist() == [1, 2]
