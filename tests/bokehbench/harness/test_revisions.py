"""A method whose output has changed never keeps its old scores, however the change came."""

import random
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch

from bokehbench import Dataset, evaluate, get_method
from bokehbench.formats.results import Run, find_runs
from bokehbench.formats.rows import SceneRows
from bokehbench.harness.inputs import Feed
from bokehbench.harness.replay import decibels
from bokehbench.harness.revisions import Candidate
from bokehbench.leaderboard.boards import load_boards
from bokehbench.leaderboard.packing import pack_results
from bokehbench.protocol.tracks import Track
from helpers import board, refused, run

QUICK = {"scenes": 1, "lpips": False}
SETTINGS = {}


def second_stage(image, disparity, lens):
    """Write a method with a checkpoint that no card lists, for a stage that the tiny scene does not reach."""
    SETTINGS["calls"] += len(disparity) < 128
    return image * SETTINGS["gain" if len(disparity) < 128 else "tiny"]


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("BOKEHBENCH_CACHE", str(tmp_path / "cache"))
    SETTINGS.update(gain=1.0, tiny=1.0, calls=0)


def test_unchanged_method_renders_one_image_again_and_keeps_its_rows(data):
    first = evaluate(data, second_stage, out="rows", **QUICK)
    assert evaluate(data, second_stage, out="rows", **QUICK).equals(first)
    assert SETTINGS["calls"] == 16 + 1


def test_change_that_nothing_lists_retires_the_rows_of_every_board_until_it_is_undone(data):
    before = evaluate(data, second_stage, out="rows", **QUICK).psnr.mean()
    evaluate(data, second_stage, out="rows", corrupt="blur:2", **QUICK)
    SETTINGS["gain"] = 0.99
    after = evaluate(data, second_stage, out="rows", **QUICK).psnr.mean()
    assert after == evaluate(data, second_stage, **QUICK).psnr.mean() != before
    assert board("rows").psnr.tolist() == pytest.approx([after])
    assert len(list(Path("rows").glob("*/*/000000.json"))) == 3
    SETTINGS.update(gain=1.0, calls=0)
    evaluate(data, second_stage, out="rows", **QUICK)
    assert SETTINGS["calls"] < 16
    assert (board("rows").psnr.iloc[0], len(board("rows"))) == (pytest.approx(before), 2)


def score_in(project, data, gain):
    Path(project).mkdir(exist_ok=True)
    Path(project, "my.py").write_text(f"render = lambda image, disparity, lens: image * {gain}")
    return evaluate(data, f"{project}/my.py:render", out=f"{project}/rows", **QUICK).psnr.mean()


@pytest.mark.parametrize("carry", [shutil.move, shutil.copytree])
def test_edit_replaces_the_old_revision_after_the_project_has_moved_with_its_results(data, carry):
    score_in("here", data, 0.9)
    evaluate(data, "rvr", out="here/rows", **QUICK)
    carry("here", "there")
    for gain in (0.8, 0.9, 0.7):
        score = score_in("there", data, gain)
        assert board("there/rows").psnr.drop("rvr").to_dict() == {"my:render": pytest.approx(score)}
    run("paper", "there/rows", "--method", "there/my.py:render", "--data", data, "--out", "paper")
    assert "among the 2 methods" in Path("paper/results.tex").read_text()


def test_two_projects_of_one_layout_both_stay_when_their_results_are_merged_and_one_is_edited(data):
    hers, _ = score_in("hers", data, 0.9), score_in("his", data, 0.8)
    shutil.copytree("hers/rows", "his/rows", dirs_exist_ok=True)
    assert [hers, score_in("his", data, 0.7)] == pytest.approx(board("his/rows").psnr.tolist())


def test_change_that_only_the_tiny_scene_shows_starts_afresh_too(data):
    evaluate(data, second_stage, out="rows", **QUICK)
    SETTINGS.update(tiny=0.5, calls=0)
    evaluate(data, second_stage, out="rows", **QUICK)
    assert (SETTINGS["calls"], len(list(find_runs(Path("rows"))))) == (16, 2)
    assert len(board("rows")) == 1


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


@pytest.fixture(scope="module")
def sets(tmp_path_factory, offline):
    """Return two sets of two scenes with four lenses, by their size."""
    folder = tmp_path_factory.mktemp("sets")
    for size in (32, 40):
        (folder / "set.toml").write_text(
            f'base = "mini"\nsize = {size}\nscenes = 2\nrays = 16\nblurs = [2, 4]\nforegrounds = 1'
        )
        run("generate", folder / "set.toml", "--out", folder / str(size))
    return {size: Dataset(folder / str(size)) for size in (32, 40)}


PATHS = ("sharp", "blurred", "to sharp", 32, 40)


def network(gains):
    """Write a method whose gains each act on one path: a kind of input, sharpening, or the size of one set."""

    def render(image, disparity, lens):
        path = "sharp" if not lens.source else "blurred" if lens.blur else "to sharp"
        return image * gains.get(path, 1) * gains.get(len(disparity), 1)

    return render


@pytest.mark.parametrize("path", PATHS[1:4])
def test_change_on_any_path_never_shares_a_row_with_the_old_scores(sets, path, caplog):
    evaluate(sets[32], network({}), input="blurred", out="rows", **QUICK)
    if path != 32:  # the probe alone must notice these
        shutil.rmtree("cache")
    evaluate(sets[40], network({path: 0.9}), input="blurred", out="rows", **QUICK)
    assert board("rows").dataset_id.tolist() == [sets[40].manifest.dataset_id]
    assert "render has changed since it was scored" in caplog.text


def test_unchanged_method_is_one_row_across_sets_tracks_and_folders_with_no_cache(sets):
    for size, given, out in ((32, "sharp", "a"), (40, "blurred", "a"), (40, "sharp", "b")):
        evaluate(sets[size], network({}), input=given, out=out, **QUICK)
        shutil.rmtree("cache")
    assert list(board("a", "b").index) == ["render"] * 3


def test_network_of_one_size_is_one_row_on_two_sets_of_that_size(data, tmp_path):
    def fixed(image, disparity, lens):
        return image.view(3, 64, 64)

    other = Dataset(data)
    other.manifest = other.manifest.model_copy(update={"dataset_id": "f" * 16})
    for dataset, out in ((data, "a"), (other, "b")):
        evaluate(dataset, fixed, out=out, **QUICK)
    assert list(board("a", "b").index) == ["fixed"] * 2


def test_method_with_a_generator_of_its_own_keeps_its_revision(sets):
    generator = np.random.default_rng(9)

    def sampler(image, disparity, lens):
        return (image + 0.01 * generator.normal()).clamp(0, 1)

    for rerun in range(12):
        evaluate(sets[32 if rerun else 40], sampler, out="rows", **QUICK)
    assert len({found.record.revision for found in find_runs(Path("rows"))}) == 1


def test_same_code_in_two_folders_keeps_the_rows_of_each_checkpoint(sets):
    """The second experiment begins with the first one's checkpoint, and then trains on."""

    def experiment(name, gain):
        method = network({"sharp": gain})
        method.__qualname__ = name  # which stands for its source
        return method

    for size, name, gain in ((32, "one", 1.0), (40, "one", 1.0), (32, "two", 1.0), (32, "two", 0.9)):
        evaluate(sets[size], experiment(name, gain), out="rows", **QUICK)
    assert sorted(board("rows").index.value_counts()) == [1, 2]


def test_two_parts_of_a_job_that_start_at_once_take_one_revision(sets, monkeypatch):
    evaluate(sets[32], network({}), out="rows", **QUICK)
    changed = network({32: 0.9})

    def open_after_the_other(candidate, findings, open_run=Candidate.open):
        monkeypatch.setattr(Candidate, "open", open_run)
        with ThreadPoolExecutor(1) as other:
            other.submit(evaluate, sets[32], changed, out="rows", **QUICK).result()
        return open_run(candidate, findings)

    monkeypatch.setattr(Candidate, "open", open_after_the_other)
    evaluate(sets[32], changed, out="rows", lpips=False)
    assert sorted(len(found.scenes()) for found in find_runs(Path("rows"))) == [1, 2]


def test_rows_that_two_machines_filed_apart_join_without_being_scored_again(data):
    evaluate(data, second_stage, out="rows", scenes=2, lpips=False)
    (whole,) = find_runs(Path("rows"))
    record = whole.record.model_copy(update={"revision": "0" * 16})
    apart = Run.under(Path("rows"), record)
    record.save(apart.folder / "record.json")
    whole.scene_path(1).rename(apart.scene_path(1))
    shutil.copytree(whole.folder / "pictures", apart.folder / "pictures")
    SETTINGS["calls"] = 0
    evaluate(data, second_stage, out="rows", scenes=2, lpips=False)
    assert (SETTINGS["calls"], board("rows").samples.tolist()) == (2, [32])


def stored_rows(folder):
    return {
        (found.record.board, found.record.revision, scene.scene, row.lens, row.scores["psnr@1"])
        for found in find_runs(folder)
        for scene in found.scenes()
        for row in scene.rows
    }


@pytest.mark.parametrize("seed", range(2))
def test_no_sequence_of_commands_shows_a_stale_or_mixed_row_or_loses_one(sets, seed):
    chance = random.Random(seed)
    checkpoints = [{}]
    latest = {}  # for each folder: the checkpoint and the dataset of its last `score`
    kept = {Path("a"): set(), Path("b"): set()}

    def is_of(gains, standing):
        dataset = next(one for one in sets.values() if one.manifest.dataset_id == standing.record.dataset_id)
        feed = Feed(Track.parse(standing.record.track))
        for row in standing.rows.itertuples():
            sample = feed.sample(dataset, row.scene)
            picture = network(gains)(sample.image, sample.disparity, sample.lenses[row.lens])
            if abs(decibels(picture, sample, row.lens)[0] - row.psnr) > 1e-4:
                return False
        return True

    for step in range(14):
        folder, other = chance.sample(list(kept), 2)
        command = chance.choice(["score", "score", "change", "change", "copy", "pack"])
        if command == "change":
            changed = checkpoints[-1] | {chance.choice(PATHS): 0.9 - 0.02 * step}
            checkpoints.append(chance.choice([changed, changed, chance.choice(checkpoints)]))
        if command == "pack" and folder.exists():
            pack_results(folder)
        elif command == "copy" and other.exists():
            shutil.copytree(other, folder, dirs_exist_ok=True)
            kept[folder] = stored_rows(other)  # copying may itself replace a longer file by a shorter one
            latest.pop(folder, None)
        else:
            dataset, given = chance.choice(list(sets.values())), chance.choice(["sharp", "blurred"])
            method = network(checkpoints[-1])
            evaluate(dataset, method, input=given, scenes=chance.randint(1, 2), lpips=False, out=folder)
            latest[folder] = checkpoints[-1], dataset.manifest.dataset_id
        assert stored_rows(folder) >= kept[folder]
        kept[folder] = stored_rows(folder)
        standings = [one for found in load_boards([folder]) for one in found.standings]
        assert {one.name for one in standings} == {"render"}
        possible = [latest[folder][0]] if folder in latest else checkpoints
        assert any(all(is_of(gains, one) for one in standings) for gains in possible), (step, command)
        assert folder not in latest or latest[folder][1] in {one.record.dataset_id for one in standings}


def test_predictions_carry_their_track(sets):
    data = sets[32].folder
    for folder, flags in (("sharp", ()), ("blurred", ("--input", "blurred"))):
        run("export", data, *flags, "--out", f"{folder}-inputs")
        for line in Path(f"{folder}-inputs/lenses.csv").read_text().splitlines()[1:]:
            name, image = line.split(",")[:2]
            Path(folder).mkdir(exist_ok=True)
            shutil.copy(Path(f"{folder}-inputs", image), Path(folder, f"{name}_out.png"))
    score = "score", data, "--no-lpips", "--out", "rows", "--predictions"
    assert "made for the track blurred+clean" in refused(*score, "sharp", "--input", "blurred")
    assert "exported for another track than clean" in refused(*score, "blurred")
    assert "exported for another track" in refused(*score, "blurred", "--input", "blurred", "--size", 24)
    assert not list(find_runs(Path("rows")))
    run(*score, "blurred", "--input", "blurred")
    run(*score, "sharp")
    assert board("rows").status.tolist() == ["ranked"] * 2


def test_flag_that_was_forgotten_for_an_older_export_leaves_the_right_row_ranked():
    stored = Path(__file__).parents[2] / "promises/0.4.0"
    score = "score", stored / "tiny", "--predictions", stored / "predictions", "--no-lpips", "--out", "rows"
    run(*score)
    run(*score, "--input", "blurred", "--made-for-track")
    assert board("rows").set_index("track").status.to_dict() == {"clean": "unranked", "blurred+clean": "ranked"}
