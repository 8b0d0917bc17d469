"""The committed rows, and the figures that the docs take from them."""

import pandas as pd
import pytest

from bokehbench.base import files
from bokehbench.base.devices import CPU
from bokehbench.catalogue import BUILTINS, EVERY_ROW, shipped_weights
from bokehbench.formats.results import CLEAN, METRICS, find_runs
from bokehbench.harness import fingerprint
from bokehbench.isolation import Surroundings, open_method
from helpers import ROOT, run


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("published")
    run("leaderboard", ROOT / "results", "--out", folder)
    return folder


@pytest.mark.parametrize(("page", "table"), [("README.md", "summary"), ("docs/results.md", "leaderboard")])
def test_published_table_is_the_one_that_the_rows_give(site, page, table):
    assert (site / f"{table}.md").read_text() in (ROOT / page).read_text(), f"copy {table}.md into {page}"


def test_published_leads_over_scatter_are_the_ones_that_the_rows_give(site):
    scores = pd.read_csv(site / "leaderboard.csv").set_index(["dataset", "method"])[["psnr", "psnr_ob"]]
    lines = (ROOT / "docs/results.md").read_text().splitlines()
    for method in BUILTINS.keys() - {"scatter", "identity"}:
        (cells,) = (line.split(" | ") for line in lines if line.startswith(f"| `{method}` | "))
        for cell, name in ((cells[1], "test-constant"), (cells[3], "test-varying")):
            lead = scores.loc[name, method] - scores.loc[name, "scatter"]
            assert cell == f"{lead.psnr:+.1f} / {lead.psnr_ob:+.1f}", method


def test_lite_board_is_whole(site):
    table = pd.read_csv(site / "leaderboard.csv")
    assert "incomplete" not in set(table.status)
    for name in ("test-constant", "test-varying"):
        board = table[table.dataset == name]
        assert set(board.method) >= set(EVERY_ROW)
        assert set(board.samples) == {320}
        assert board[list(METRICS)].notna().all(axis=None)


@pytest.mark.parametrize("name", BUILTINS)
def test_shipped_method_is_the_one_that_was_scored(name):
    """If this fails, the method or its weights changed: raise its version and score it again."""
    records = [found.record for found in find_runs(ROOT / "results")]
    records = [record for record in records if (record.method, record.track) == (name, CLEAN)]
    assert len(records) == 2
    probe = fingerprint.probe(open_method(name, (), CPU, Surroundings()), *fingerprint.tiny_scene()).values
    for record in records:
        assert record.card.version == BUILTINS[name].card.version
        assert record.weights == {network: files.sha256(shipped_weights(network)) for network in record.weights}
        assert record.probe == pytest.approx(probe, abs=1e-4)
