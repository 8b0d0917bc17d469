"""Rankings over several sets, and lite and full boards, on made-up rows with known answers."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from bokehbench import Card
from bokehbench import tables as leaderboard_tables
from bokehbench.formats.results import RECORD, Run
from bokehbench.formats.rows import Row, RunRecord, SceneRows
from bokehbench.leaderboard.boards import load_boards
from bokehbench.leaderboard.suites import USUAL_SUITE
from bokehbench.leaderboard.views import suites_table
from bokehbench.protocol.measures import USUAL_COLUMNS
from helpers import refused, run

SETS = {part.set.name: part.set.dataset_id for part in USUAL_SUITE.parts}
FULL = [part.length for part in USUAL_SUITE.parts]
CARD = Card(description="d", code="c", training_data="t")


def store(root, method, means, scenes=(20, 20, 20), origin="code", noise=0.1, card=CARD):
    """Store rows with one lens for each scene, which score `means` on the three sets."""
    rng, name = np.random.default_rng(list(method.encode())), method.encode().hex().ljust(16, "0")[:16]
    for (dataset, dataset_id), mean, count in zip(SETS.items(), means, scenes):
        known = {"dataset": dataset, "dataset_id": dataset_id, "scenes": count, "lenses": 1, "track": "clean"}
        about = {"method": method, "origin": origin, "card": card, "weights": {}, "fingerprint": name, "revision": name}
        found = Run.under(root, RunRecord(**known, **about, release="0", time="2000-01-01", columns=USUAL_COLUMNS))
        found.record.save(found.folder / RECORD)
        for scene, wobble in enumerate(rng.normal(0, noise, count)):
            psnr = mean + wobble + scene % 2
            scores = {"psnr": psnr, "psnr_ob": psnr, "ssim": 0.9, "ssim_ob": 0.9, "lpips": 0.1, "seconds": 1.0}
            row = Row(lens=0, blur=1, focus=0, focus_layer=0, **scores)
            SceneRows(scene=scene, hardware="", time="", prepare_seconds=0, rows=(row,)).save(found.scene_path(scene))


def tables(root, out, *names):
    """Return the tables. Without an `out`, no site is built."""
    if not out:
        return [leaderboard_tables(root)[name] for name in names]
    run("leaderboard", root, "--out", out)
    return [pd.read_csv(out / f"{name}.csv") for name in names]


@pytest.fixture
def shipped(tmp_path, monkeypatch):
    monkeypatch.setattr("bokehbench.formats.shipped.published_folder", lambda: tmp_path / "shipped")
    (tmp_path / "shipped").mkdir()
    (tmp_path / "shipped/times.csv").write_text("dataset_id,track,method,version\n")
    return tmp_path / "shipped"


def test_overall_rank_weighs_sets_equally_and_is_unsure_of_a_close_pair(shipped, tmp_path):
    store(tmp_path / "r", "a", (40, 40, 10))
    store(tmp_path / "r", "b", (32, 32, 32), noise=1)
    store(tmp_path / "r", "c", (31, 31, 34), noise=1)
    store(tmp_path / "r", "partial", (50, 50))
    overall, agreement, pairs = tables(tmp_path / "r", tmp_path / "site", "overall", "agreement", "pairs")
    overall = overall.set_index("method")
    assert overall.psnr_ob["a"] == pytest.approx(30.5, abs=0.05)
    assert overall.psnr_ob_low["a"] < 30.4 < 30.6 < overall.psnr_ob_high["a"]
    assert overall.loc[list("abc"), ["rank_low", "rank_high"]].to_numpy().tolist() == [[3, 3], [1, 2], [1, 2]]
    assert overall.loc["partial", ["rank", "psnr_ob"]].isna().all()
    spearman = agreement.set_index(["dataset", "other"]).spearman
    assert (spearman["test-constant", "test-varying"], spearman["test-constant", "test-solid"]) == (1, -1)
    assert (pairs.p_holm >= pairs.p).all()
    assert (pairs.p_holm > pairs.p).any()
    assert "lacks a set" in (tmp_path / "site/overall.md").read_text()


@pytest.mark.parametrize("scenes", [2, 20])
def test_longer_shipped_rows_never_make_a_users_incomplete(shipped, tmp_path, scenes):
    store(shipped, "full", (30, 30, 30), FULL)
    store(tmp_path / "r", "mine", (31, 31, 31), [scenes] * 3)
    table, overall = tables(tmp_path / "r", None, "leaderboard", "overall")
    assert (set(table.status), set(table.samples), len(table)) == ({"ranked"}, {scenes}, 6)
    assert overall.method.tolist() == ["mine", "full"]


@pytest.mark.parametrize(("scenes", "noted"), [(5, True), (20, False)])
def test_ties_on_few_scenes_come_with_a_caution(shipped, tmp_path, scenes, noted):
    for method in "ab":
        store(tmp_path / "r", method, [30], [scenes], noise=1)
    (table,) = tables(tmp_path / "r", tmp_path / "site", "leaderboard")
    assert table[["rank", "rank_low", "rank_high"]].to_numpy().tolist() == [[1, 1, 2], [2, 1, 2]]
    assert " 2 (1 to 2) |" in (tmp_path / "site/leaderboard.md").read_text()
    for name in ("leaderboard.md", "index.html"):
        assert ("With so few scenes" in (tmp_path / "site" / name).read_text()) == noted


def test_lite_and_full_rows_are_validated_and_kept_apart(shipped, tmp_path):
    store(shipped, "identity", (20, 20, 20), origin="reference")
    store(tmp_path / "r", "full", (30, 30, 30), FULL)
    store(tmp_path / "r", "lite", (31, 31, 31))
    assert "Fit to submit: full, lite" in run("validate", tmp_path / "r")
    table, overall = tables(tmp_path / "r", None, "leaderboard", "overall")
    assert "incomplete" not in set(table.status)
    assert table[table.dataset == "test-solid"].method.tolist() == ["full"]
    assert table[table.dataset == "test-solid (lite)"].method.tolist() == ["lite", "full", "identity"]
    assert overall.method.tolist() == ["full", "lite", "full"]
    store(tmp_path / "mixed", "mixed", (30, 30, 30), (100, 100, 20))
    assert "lite on one set and full on another" in refused("validate", tmp_path / "mixed")
    store(tmp_path / "odd", "odd", (30, 30, 30), (30, 30, 30))
    assert "exactly 20 or all 100" in refused("validate", tmp_path / "odd")


def test_one_longer_set_leaves_the_lite_ranking_whole(shipped, tmp_path):
    store(tmp_path / "r", "longer", (30, 30, 30), (20, 20, 50))
    store(tmp_path / "r", "lite", (31, 31, 31))
    (overall,) = tables(tmp_path / "r", None, "overall")
    assert overall[["method", "rank"]].to_numpy().tolist() == [["lite", 1], ["longer", 2]]
    assert set(overall.boards) == {"test-constant\ntest-varying\ntest-solid (lite)"}


def test_tables_say_which_of_our_networks_are_retrained_and_which_saw_solid_scenes(tmp_path, shipped):
    for method, origin, paper, data in (
        ("mpib", "built-in", "p", "layered scenes"),
        ("bokehme", "built-in", "p", "layered and solid scenes"),
        ("parallax", "built-in", "", "layered and solid scenes"),
        ("scatter,highlights=true", "built-in", "p", ""),
        ("rvr,highlights=true,highlights=0123abcd", "built-in", "p", ""),
        ("users", "code", "p", "solid scenes"),
    ):
        store(tmp_path / "r", method, (30, 30, 30), (2, 2, 2), origin, card=Card(paper=paper, training_data=data))
    run("leaderboard", tmp_path / "r", "--out", tmp_path / "site")
    text, tex, page = ((tmp_path / "site" / n).read_text() for n in ("leaderboard.md", "leaderboard.tex", "index.html"))
    names = {line.split("|")[1].strip() for line in text.splitlines() if "0.9000" in line}
    with_recovery = {"scatter,highlights=true ‡", "rvr,highlights=true,highlights=0123abcd"}
    assert names == {"mpib †", "bokehme †‡", "parallax ‡", "users", *with_recovery}
    assert r"BokehMe$^\dagger$$^\ddagger$ &" in tex
    assert all("trained on scenes of 3D objects" in found for found in (text, tex, page))


def test_tables_name_the_rows_of_an_older_version_of_a_built_in_method(tmp_path, shipped):
    for method, origin, version in (
        ("mpib,planes=1", "built-in", "2"),
        ("rvr", "built-in", "1"),
        ("gather", "code", "0"),
    ):
        store(tmp_path / "r", method, (30, 30, 30), (2, 2, 2), origin, card=Card(version=version))
    run("leaderboard", tmp_path / "r", "--out", tmp_path / "site")
    for name in ("leaderboard.md", "leaderboard.tex", "overall.md", "summary.md", "index.html"):
        page = (tmp_path / "site" / name).read_text()
        assert "present version: mpib,planes=1 (version 2) on test-constant" in page, name
        assert "rvr (version" not in page
        assert "gather (version" not in page


def test_sets_are_resampled_together_only_if_they_share_scenes(shipped, tmp_path):
    store(tmp_path / "r", "a", (30, 30, 30), noise=0)  # every set has the same scores, 0.5 dB to either side
    (overall,) = tables(tmp_path / "r", None, "overall")
    one_set = 0.5 / np.sqrt(19)
    deviation = np.sqrt((2 * one_set) ** 2 + one_set**2) / 3
    assert overall.psnr_ob_high[0] - overall.psnr_ob_low[0] == pytest.approx(
        2 * stats.t.ppf(0.975, 28) * deviation, rel=1e-3
    )


def test_two_methods_of_one_name_on_different_sets_are_never_one_row(shipped, tmp_path, caplog):
    store(tmp_path / "r", "f", (30, 30, 30))
    (path,) = (tmp_path / "r").glob("test-solid*/*/record.json")
    RunRecord.load(path).model_copy(update={"revision": "c" * 16}).save(path)
    (overall,) = tables(tmp_path / "r", None, "overall")
    assert (overall.method.nunique(), overall["rank"].count()) == (2, 0)
    assert "differs from another method of its name" in caplog.text


def test_front_table_takes_the_length_that_shows_all_the_users_methods(shipped, tmp_path):
    store(shipped, "theirs", (29, 29, 29), FULL)
    store(tmp_path / "r", "full", (30, 30, 30), FULL)
    store(tmp_path / "r", "lite", (31, 31, 31))
    (table,) = suites_table(load_boards([tmp_path / "r"]))
    assert [row[0].text for row in table.rows] == ["lite", "full", "theirs"]


def test_made_and_real_sets_in_one_folder_have_a_rank_correlation(shipped, tmp_path):
    for method, mean in zip("abc", (30, 31, 32)):
        store(tmp_path / "r", method, (mean, 60 - mean), (3, 3))
    for path in (tmp_path / "r").glob("test-varying*/*/record.json"):
        real = {"dataset": "real", "dataset_id": "f" * 16, "fitted": "Real pairs.", "rank_by": "psnr"}
        RunRecord.load(path).model_copy(update=real).save(path)
    (agreement,) = tables(tmp_path / "r", None, "agreement")
    assert agreement.to_numpy().tolist() == [["test-constant", "real", 3, -1]]
