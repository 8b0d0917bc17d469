"""The committed rows, and the figures that the docs take from them."""

import re

import pandas as pd
import pytest

from bokehbench.base import files
from bokehbench.base.devices import CPU
from bokehbench.catalogue import RUNNABLE, shipped_weights, version_of
from bokehbench.formats.results import CLEAN, METRICS, find_runs
from bokehbench.generator.recipes import RECIPES
from bokehbench.harness import fingerprint
from bokehbench.isolation import Surroundings, open_method
from bokehbench.leaderboard.official import FULL_SCENES, LITE_SCENES, published_times
from helpers import ROOT, run

SCORED = {"test-constant": 100, "test-varying": 100, "test-solid": 50}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("published")
    run("leaderboard", ROOT / "results", "--out", folder)
    return folder


def test_published_tables_are_the_ones_that_the_rows_give(site):
    readme, page = ((ROOT / name).read_text() for name in ("README.md", "docs/results.md"))
    longest, _ = (site / "overall.md").read_text().split("\n\n")
    assert longest in readme, "copy the first table of overall.md into README.md"
    boards = re.findall(r"### test-\w+(?: \(estimated.*\))?: .*\n\n(?:\|.*\n)+", (site / "leaderboard.md").read_text())
    assert len(boards) >= 4
    for table in (*boards, (site / "agreement.md").read_text()):
        assert table in page, "copy this table into docs/results.md"


def test_published_leads_over_scatter_are_the_ones_that_the_rows_give(site):
    scores = pd.read_csv(site / "leaderboard.csv").set_index(["dataset", "method"])[["psnr", "psnr_ob"]]
    lines = (ROOT / "docs/results.md").read_text().splitlines()
    for method in ("mpib-3bg", "mpib", "deepfocus", "deeplens", "sterefo", "rvr", "gather"):
        (cells,) = (line.split(" | ") for line in lines if line.startswith(f"| `{method}` | "))
        for cell, name in ((cells[1], "test-constant"), (cells[3], "test-varying")):
            lead = scores.loc[name, method] - scores.loc[name, "scatter"]
            assert cell == f"{lead.psnr:+.1f} / {lead.psnr_ob:+.1f}", method


def test_every_board_is_whole(site):
    table = pd.read_csv(site / "leaderboard.csv")
    assert "incomplete" not in set(table.status)
    lite = [*(f"{name} (lite)" for name in SCORED), "test-solid (estimated:Intel/dpt-large)"]
    for name, scenes in (SCORED | dict.fromkeys(lite, LITE_SCENES)).items():
        board, recipe = table[table.dataset == name], RECIPES[name.split()[0]]
        assert set(board.method) >= (set(RUNNABLE) if "solid" in name else {*RUNNABLE, "oracle"})
        assert set(board.samples) == {scenes * recipe.lenses}
        assert board[list(METRICS)].notna().all(axis=None)
        assert {FULL_SCENES[found] for found in board.dataset_id} == {recipe.scenes}


def test_no_board_holds_an_older_version_of_a_shipped_method():
    records = [found.record for found in find_runs(ROOT / "results") if found.record.origin == "built-in"]
    assert {record.track for record in records} > {CLEAN, "blur:2"}
    for record in records:
        assert record.card.version == version_of(record.method), (record.method, record.track)


def test_plots_take_every_published_time_from_one_machine(site):
    times = published_times()
    timed = set(RUNNABLE) - {"identity"}
    assert set(times.index) == {(found, name, version_of(name)) for found in FULL_SCENES for name in timed}
    assert times.hardware.nunique() == 1
    plots = [path.read_text() for path in site.glob("plots/*.svg")]
    assert len(plots) == 12
    assert not any("same hardware" in plot for plot in plots)


@pytest.mark.parametrize("width", [1400, 375])
def test_three_sets_fit_the_page(page, site, width):
    page.set_viewport_size({"width": width, "height": 900})
    page.goto((site / "index.html").as_uri())
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    boxes = page.locator(".scroll:has(.overall), .columns .scroll")
    assert boxes.count() >= 12
    assert (
        boxes.evaluate_all("boxes => boxes.filter(box => box.scrollWidth > box.clientWidth).map(box => box.innerText)")
        == []
    )


@pytest.mark.parametrize("name", RUNNABLE)
def test_shipped_method_is_the_one_that_was_scored(name):
    """If this fails, the method or its weights changed: raise its version and score it again."""
    records = [found.record for found in find_runs(ROOT / "results")]
    records = [record for record in records if (record.method, record.track) == (name, CLEAN)]
    assert len(records) == 3
    probe = fingerprint.probe(open_method(name, (), CPU, Surroundings()), *fingerprint.tiny_scene()).values
    for record in records:
        assert record.card.version == version_of(name)
        assert record.weights == {network: files.sha256(shipped_weights(network)) for network in record.weights}
        assert record.probe == pytest.approx(probe, abs=1e-4)
