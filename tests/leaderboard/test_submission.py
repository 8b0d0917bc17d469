"""No wrong, lost or undeserved row: gaps, submissions, merges and names, on copies of the published rows."""

import json
import logging
import shutil

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import bokehbench
from bokehbench import BokehError, evaluate
from bokehbench.formats import shipped
from bokehbench.formats.results import find_runs
from bokehbench.leaderboard.suites import USUAL_SUITE, set_name
from helpers import METRICS, ROOT, board, copy_rows, refused, run, two_layers

CARD = {"description": "mine", "code": "here", "training_data": "none"}
MINE = {"method": "mine", "origin": "code", "fingerprint": "ab" * 8, "card": CARD}
FLIP = [{"metric": "flip", "version": "1", "label": "FLIP"}]
SOLID, ESTIMATED = "test-solid-c6a76fdc-p1", "test-solid-c6a76fdc-p1-estimated-intel-dpt-large_9de9d4"
BOARDS = [f"{part.set.name}-{part.set.dataset_id[:8]}-p1" for part in USUAL_SUITE.parts]


def rows_of(folder, method="gather"):
    return next((ROOT / "results" / folder).glob(f"{method}-????????????.rows.jsonl"))


@pytest.fixture(scope="module", autouse=True)
def published(tmp_path_factory):
    """Return a few of the published rows, which are quicker to read than all."""
    folder = tmp_path_factory.mktemp("published")
    for name in (*BOARDS, ESTIMATED):
        for method in ("identity", "scatter"):
            copy_rows(rows_of(name, method), folder)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(shipped, "published_folder", lambda: folder)
        yield folder


@pytest.fixture
def submission(tmp_path):
    for name in BOARDS:
        copy_rows(rows_of(name), tmp_path / "mine", **MINE)
    return tmp_path / "mine"


def blank(column, lenses=(3,)):
    return lambda line: line | {column: None} if line["lens"] in lenses else line


@pytest.mark.parametrize(
    ("damage", "message", "status"),
    [
        ({"edit": blank("psnr_ob")}, "lacks PSNR-ob", "incomplete"),
        ({"edit": blank("ssim_ob", range(8))}, "lacks SSIM-ob", "incomplete"),
        ({"edit": blank("lpips")}, "lacks LPIPS", "ranked"),
        ({"edit": lambda line: line | {"focus": 0.5}}, "not the test set's", "incomplete"),
        ({"edit": lambda line: line | {"scores": {"flip@1": 7}}, "columns": FLIP}, "impossible FLIP", "incomplete"),
        ({"lenses": 4}, "disagrees with the board", "incomplete"),
    ],
)
@pytest.mark.parametrize("folder", [SOLID, ESTIMATED])
def test_gap_is_named_by_validate_leaderboard_and_never_averaged_around(
    submission, caplog, folder, damage, message, status
):
    path = copy_rows(rows_of(folder), submission, **MINE | damage)
    said = refused("validate", submission)
    assert message in said
    assert path.name in said
    row = board(path.parent).loc["mine"]
    assert (row.status, np.isnan(row.lpips), message in row.notes) == (status, True, True)
    assert any(message in line and str(path) in line for line in caplog.messages)


def test_whole_submission_is_fit_and_a_short_one_on_another_track_is_not(submission):
    path = copy_rows(rows_of(ESTIMATED), submission, **MINE)
    assert "Fit to submit: mine" in run("validate", submission)
    path.write_text("".join(path.read_text().splitlines(keepends=True)[:5]))
    assert "lacks 000000_03" in refused("validate", submission)
    assert "lacks 000000_03" in run("pack", submission)


def test_published_rows_stay_whatever_a_submission_holds(submission, published, tmp_path):
    results = shutil.copytree(published, tmp_path / "results")
    before = {path: path.read_bytes() for path in results.rglob("*.jsonl")}
    local = copy_rows(rows_of(SOLID, "scatter"), submission, 2, lambda line: line | {"psnr_ob": 20.0, "lpips": None})
    copy_rows(rows_of(SOLID, "rvr"), submission, method="identity", origin="reference", time="2999")
    assert "Fit to submit: mine" in run("validate", submission)
    assert "identity, scatter: left out" in run("pack", submission, "--out", results)
    assert {path: path.read_bytes() for path in before} == before
    assert len(list(results.rglob("*.jsonl"))) == len(before) + 3
    shown, expected = board(local.parent), board(published / SOLID)
    pd.testing.assert_frame_equal(shown.loc[expected.index, [*METRICS, "samples"]], expected[[*METRICS, "samples"]])
    assert board(local.parent, scenes=2).filter(like="scatter (", axis=0).psnr_ob.tolist() == [20]
    copy_rows(rows_of(SOLID), submission, method="other")
    assert "claims to be built in" in refused("validate", submission)
    assert "claims to be built in" in refused("pack", submission, "--out", results)


@pytest.mark.parametrize("name", ["scatter ", "sc\u0430tter", "scatter †", "\uff53catter"])
def test_name_that_prints_like_a_reserved_one_is_that_name(data, submission, tmp_path, name):
    with pytest.raises(BokehError, match="built-in method's name"):
        evaluate(data, two_layers, name=name)
    path = copy_rows(rows_of(SOLID), submission, **MINE | {"method": name})
    assert "name is taken" in refused("validate", submission)
    assert sum(found.startswith(f"{name} (") for found in board(path.parent).index) == 1


def test_truth_and_reused_pictures_are_unranked_and_refused(data, submission, tmp_path):
    run("export", data, "--scenes", 1, "--with-truth", "--out", tmp_path / "x")
    job = ("score", data, "--scenes", 1, "--no-lpips", "--predictions", tmp_path / "x/truth", "--out", tmp_path / "r")
    assert "identical to the truth" in run(*job)
    run(*job, "--corrupt", "blur:2", "--made-for-track")
    table = board(tmp_path / "r")
    assert table.status.tolist() == ["unranked"] * 2
    assert "same pictures are scored on the tracks blur:2 and clean" in table.notes.iloc[0]
    copy_rows(rows_of(SOLID), submission, edit=lambda line: line | {"psnr": 100}, **MINE)
    assert "so they are the truth" in refused("validate", submission)
    for track, fingerprint in (("clean", "a" * 16), ("estimated:Intel/dpt-large", "b" * 16)):
        facts = MINE | {"origin": "predictions", "track": track, "fingerprint": fingerprint}
        copy_rows(rows_of(SOLID), tmp_path / "twice" / track[:5], **facts)
    assert "same pictures" in refused("validate", tmp_path / "twice")


def test_packing_merges_value_by_value(tmp_path):
    there = copy_rows(rows_of(SOLID), tmp_path / "kept", 2, blank("lpips", range(4)), **MINE)
    copy_rows(
        rows_of(SOLID), tmp_path / "new", 3, lambda line: blank("lpips", range(4, 8))(line) | {"ssim": 0.5}, **MINE
    )
    assert "other scores" in refused("pack", tmp_path / "new", "--out", tmp_path / "kept")
    copy_rows(rows_of(SOLID), tmp_path / "new", 3, blank("lpips", range(4, 8)), **MINE)
    run("pack", tmp_path / "new", "--out", tmp_path / "kept")
    (merged,), whole = (
        find_runs(tmp_path / "kept"),
        next(find_runs(copy_rows(rows_of(SOLID), tmp_path / "whole", 2).parent)),
    )
    pd.testing.assert_frame_equal(merged.table()[:16], whole.table())
    assert (merged.packed_path, merged.record.scenes, len(merged.table())) == (there, 3, 24)


def test_doubled_lines_that_agree_are_mended(tmp_path):
    path = copy_rows(rows_of(SOLID), tmp_path, 3, **MINE)
    run("pack", tmp_path)
    clean = path.read_text()
    lines = clean.splitlines(keepends=True)
    path.write_text("".join([*lines[:6], *lines[5:], *lines]))
    run("pack", tmp_path)
    assert path.read_text() == clean


def test_unofficial_set_never_has_an_official_name(tmp_path):
    path = copy_rows(rows_of(SOLID), tmp_path, 2, dataset_id="f" * 16, **MINE)
    assert list(board(path.parent).dataset) == ["test-solid (unofficial, id ffffffff)"]
    assert set_name("renamed", USUAL_SUITE.parts[2].set.dataset_id) == "test-solid"


DAMAGES = st.lists(
    st.tuples(st.sampled_from(["drop", "double", "blank", "swap", "cut"]), *[st.integers(0, 999)] * 2),
    min_size=1,
    max_size=3,
)


@settings(max_examples=60, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(damages=DAMAGES)
def test_damaged_rows_give_the_clean_table_or_a_refusal_that_names_the_file(tmp_path, caplog, damages):
    path, columns = copy_rows(rows_of(SOLID), tmp_path, 5, **MINE), ["rank", "status", *METRICS, "psnr_ob_low"]
    if not (clean := tmp_path / "clean.pickle").exists():
        board(tmp_path)[columns].to_pickle(clean)
    lines = path.read_text().splitlines()
    for kind, first, second in damages:
        a, b = first % len(lines), second % len(lines)
        if kind == "drop":
            del lines[a]
        elif kind == "double":
            lines.insert(b, lines[a])
        elif kind == "swap":
            lines[a], lines[b] = lines[b], lines[a]
        elif kind == "cut":
            lines[a] = lines[a][:second]
        elif lines[a].endswith("}") and lines[a].count("{") == lines[a].count("}"):
            values = json.loads(lines[a])
            lines[a] = json.dumps(values | {list(values)[second % len(values)]: None})
    path.unlink()
    path.write_text("\n".join(lines))
    caplog.clear()
    try:
        with caplog.at_level(logging.WARNING):
            found = bokehbench.tables(tmp_path)["leaderboard"].set_index("method")[columns]
    except BokehError as error:
        assert str(path) in str(error)
        return
    expected = pd.read_pickle(clean)
    if not found.equals(expected):
        assert str(path) in caplog.text
        shown = found.loc["mine", list(METRICS)].dropna()  # whatever it does show is right
        assert shown.equals(expected.loc["mine", shown.index])
