import re
import shutil
import subprocess
from itertools import pairwise

import pytest
import torch
from scipy import stats

import bokehbench
from bokehbench import Dataset, evaluate, images
from bokehbench.catalogue import BUILTINS
from bokehbench.formats.results import find_runs
from bokehbench.leaderboard.boards import load_boards
from bokehbench.leaderboard.references import REFERENCES
from bokehbench.measures import METRICS, USUAL_COLUMNS
from bokehbench.paper import figure
from bokehbench.paper.comparison import Comparison
from bokehbench.paper.pictures import Case, Panels
from helpers import EXAMPLE, ROOT, refused, run, two_layers

MINE = "two_layers:render"


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def paper(data, results, tmp_path_factory):
    out, before = tmp_path_factory.mktemp("paper"), snapshot(results)
    run(
        "paper",
        results,
        "--method",
        EXAMPLE,
        "--data",
        data,
        "--out",
        out,
        "--title",
        "A_b & 5%",
        "--time",
        "--parameters",
    )
    assert snapshot(results) == before
    return out


def test_table_and_sentences_are_true(paper, results):
    table, said = ((paper / name).read_text() for name in ("table.tex", "results.tex"))
    means = {found.record.method: found.table().groupby("scene").psnr_ob.mean() for found in find_runs(results)}
    best, other = sorted(("scatter", "rvr"), key=lambda name: -means[name].mean())
    p, other_p = (stats.ttest_rel(means[MINE], means[name]).pvalue for name in (best, other))
    holm = min(1, 2 * p if p < other_p else max(p, 2 * other_p))
    assert f"difference ${(means[MINE] - means[best]).mean():+.2f}$" in said
    assert "On so few scenes the intervals are too narrow" in said
    assert (f"p = {holm:.3f}" if holm >= 0.001 else "p < 0.001") in said
    (line,) = (line for line in table.splitlines() if line.startswith(BUILTINS[best].title))
    assert f"{means[best].mean():.2f}" in line.split(" & ")[2]
    assert ("$^*$" in line.split(" & ")[2]) == (holm < 0.05)
    for part in (
        "mini (4 scenes, 64 images)",
        f"bokehbench {bokehbench.__version__}",
        r"\label{",
        r"\uparrow",
        "Time (s)",
        r"A\_b \& 5\%",
    ):
        assert part in table
    assert not re.search(r"\bour\b", table, re.IGNORECASE)
    assert set(re.findall(r"\\cite\{(\w+)", table + said)) == set(
        re.findall(r"@\w+\{(\w+)", (paper / "references.bib").read_text())
    )


@pytest.mark.skipif(not shutil.which("bibtex"), reason="needs LaTeX")
def test_it_compiles_with_every_citation(paper):
    for program in ("pdflatex", "bibtex", "pdflatex", "pdflatex"):
        done = subprocess.run([program, "main"], cwd=paper, capture_output=True, stdin=subprocess.DEVNULL)
        assert done.returncode == 0, done.stdout[-1500:]
    assert b"undefined" not in done.stdout


def test_cases_are_the_median_best_and_worst_lead_over_the_best_baseline(data, results):
    comparison = Comparison.find(load_boards([results]), MINE, Dataset(data), "clean", ())
    lead = (
        comparison.own.rows.set_index(["scene", "lens"]).psnr_ob
        - comparison.baselines[0].rows.set_index(["scene", "lens"]).psnr_ob
    )
    found = {case.title: lead[case.scene, case.lens] for case in figure.choose_cases(comparison, ())}
    assert found == {"median": lead.quantile(0.5, "lower"), "best": lead.max(), "worst": lead.min()}


def test_rows_columns_and_crops_can_be_chosen_and_a_wrong_picture_is_refused(data, results, tmp_path):
    own = shutil.copytree(results, tmp_path / "r")
    evaluate(data, two_layers, name="live", out=own, lpips=False)
    job = (
        "paper",
        own,
        "--method",
        "live",
        "--data",
        data,
        "--out",
        tmp_path / "p",
        "--against",
        "rvr",
        "--column",
        "ssim",
    )
    run(*job, "--image", "000001_15:8,8,20")
    table = (tmp_path / "p/table.tex").read_text()
    assert ("RVR" in table, "Scatter" in table, "PSNR" in table) == (True, False, False)
    assert images.read_photo(tmp_path / "p/figure.png").shape[2] > 2000
    assert "give --code" in refused(*job, "--image", "000003_00")
    (tmp_path / "other.py").write_text("f = lambda image, disparity, lens: image")
    assert "would not match the table" in refused(*job, "--image", "000003_00", "--code", f"{tmp_path}/other.py:f")
    assert "not inside the picture" in refused(*job, "--image", "000001_15:60,60,20")
    assert "only on the track clean" in refused(*job, "--corrupt", "blur:2")
    assert "did you mean 'live'" in refused(*job, "--method", "life")


def test_long_names_stand_whole_over_their_own_columns(monkeypatch):
    names = ["MPIB, 3 backgrounds (highlights=true)", "Scatter (highlights=true)", "W" * 30, "$x$_" * 6, "RVR"]
    grey = torch.full((3, 16, 16), 0.5)
    monkeypatch.setattr(figure, "_saved", lambda drawn, kind: drawn.draw_without_rendering() or drawn)
    panels = Panels(grey, grey, [grey] * len(names), [30.0] * len(names))
    drawn = figure.draw([panels], [Case("", 0, 0)], names, USUAL_COLUMNS[0])["figure.png"]
    titles = [axes.title for axes in drawn.axes if axes.get_title()]
    assert ["".join(title.get_text().split()) for title in titles[1:-1]] == [name.replace(" ", "") for name in names]
    boxes = [title.get_window_extent() for title in titles]
    assert all(left.x1 < right.x0 for left, right in pairwise(boxes))
    assert all(box.y1 <= drawn.bbox.y1 for box in boxes)


def test_every_citation_is_known_and_the_citation_file_is_of_this_release():
    assert {one.cite for one in (*BUILTINS.values(), *METRICS)} - {""} <= REFERENCES.keys()
    assert f"version: {bokehbench.__version__}\n" in (ROOT / "CITATION.cff").read_text()
