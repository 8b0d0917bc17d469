import json
import re
import shutil
import subprocess
from itertools import pairwise

import pytest
import torch
from scipy import stats

import bokehbench
from bokehbench import Card, Dataset, evaluate, get_method, images
from bokehbench.formats.results import RECORD, find_runs
from bokehbench.formats.rows import RunRecord
from bokehbench.leaderboard import statistics
from bokehbench.leaderboard.boards import load_boards
from bokehbench.leaderboard.references import references
from bokehbench.leaderboard.table import Table
from bokehbench.leaderboard.views import text_column
from bokehbench.leaderboard.writers import as_latex
from bokehbench.methods.catalogue import BUILTINS
from bokehbench.paper import figure, prose
from bokehbench.paper.cases import Case, choose_cases
from bokehbench.paper.comparison import Comparison
from bokehbench.paper.naming import Names
from bokehbench.paper.pictures import Panels
from bokehbench.paper.tables import Layout
from bokehbench.protocol.measures import METRICS, USUAL_COLUMNS
from helpers import EXAMPLE, ROOT, board, refused, run, two_layers

MINE = "two_layers:render"
BIBTEX = "@misc{rival:26,\n  title = {A Rival}, author = {Anonymous}, year = {2026}\n}"


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def less_blur(image, disparity, lens):
    return torch.lerp(image, two_layers(image, disparity, lens), 0.8)


@pytest.fixture(scope="module")
def rows(data, results, tmp_path_factory):
    """Return rows with a variant of the user's method, one of our compact copies, and another author's method."""
    folder = shutil.copytree(results, tmp_path_factory.mktemp("rows") / "r")

    def rival(image, disparity, lens):
        return get_method("gather")(image, disparity, lens)

    rival.card = Card(name="Rival", bibtex=BIBTEX)
    evaluate(data, less_blur, name="mine:less_blur", out=folder, lpips=False)
    evaluate(data, ["deepfocus", rival], out=folder, lpips=False)
    return folder


@pytest.fixture(scope="module")
def paper(data, rows, tmp_path_factory):
    out, before = tmp_path_factory.mktemp("paper"), snapshot(rows)
    more = "--title", "A_b & 5% (λ, É)", "--time", "--parameters", "--by", "blur", "--by", "focus"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(statistics, "LEAST_SCENES", 4)
        run(
            "paper",
            rows,
            "--method",
            EXAMPLE,
            "mine:less_blur",
            "--data",
            data,
            "--out",
            out,
            *more,
            "--image",
            "000001_15",
        )
    assert snapshot(rows) == before
    return {path.name: path.read_text() for path in out.glob("*.[tb][ei][xb]")} | {"folder": out}


def scene_means(rows):
    return {found.record.method: found.table().groupby("scene").psnr_ob.mean() for found in find_runs(rows)}


def cells(table, title):
    (line,) = (line for line in table.splitlines() if line.startswith(title))
    return line.split(" & ")


def test_table_and_sentences_are_true(paper, rows):
    table, said, means = paper["table.tex"], paper["results.tex"], scene_means(rows)
    titles = {"scatter": "Scatter", "rvr": "RVR", "deepfocus": "DeepFocus", "Rival": "Rival"}
    best = max(titles, key=lambda name: means[name].mean())
    p_values = {name: stats.ttest_rel(means[MINE], means[name]).pvalue for name in titles}
    ordered = sorted(p_values.values())
    holm = min(1, max(p * (4 - place) for place, p in enumerate(ordered) if p <= p_values[best]))
    assert f"difference ${(means[MINE] - means[best]).mean():+.2f}$" in said
    assert (f"p = {holm:.3f}" if holm >= 0.001 else "p < 0.001") in said
    assert f"{means[best].mean():.2f}" in cells(table, titles[best])[2]
    assert ("$^*$" in cells(table, titles[best])[2]) == (holm < 0.05)
    for part in (
        "mini (4 scenes, 64 images of 64 px)",
        f"bokehbench {bokehbench.__version__}",
        "Time (s)",
        r"A\_b \& 5\%",
    ):
        assert part in table
    assert not re.search(r"\bour\b|less_blur|Less blur", table, re.IGNORECASE)
    cited = set(re.findall(r"\\cite\{(.*?)\}", table + said))
    assert cited == set(re.findall(r"@\w+\{(.*),", paper["references.bib"])) > {"rival:26"}


def test_rows_are_grouped_and_our_copy_is_marked_wherever_its_name_stands(paper):
    order = ["Classical", "Scatter", "Learned", "DeepFocus", "Authors' models", "Rival", r"A\_b"]
    places = [paper["table.tex"].rindex(words) for words in order]
    assert places == sorted(places)
    for name in ("table.tex", "results.tex", "by-blur.tex"):
        assert paper[name].count("DeepFocus") == paper[name].count(r"DeepFocus$^\dagger$") > 0
    assert all("not the authors' model" in paper[name] for name in ("table.tex", "results.tex", "figure.tex"))


def test_ablation_has_each_variants_difference_and_a_breakdown_each_blurs_mean(paper, rows):
    means = scene_means(rows)
    change = (means["mine:less_blur"] - means[MINE]).mean()
    assert f"{abs(change):.2f}" in cells(paper["ablation.tex"], "Less blur")[4]
    assert ("$-$" in cells(paper["ablation.tex"], "Less blur")[4]) == (change < 0)
    table = next(found for found in find_runs(rows) if found.record.method == "rvr").table()
    assert f"{table.psnr_ob[table.blur == 5].mean():.2f}" in cells(paper["by-blur.tex"], "RVR")[4]


@pytest.mark.skipif(not shutil.which("bibtex"), reason="needs LaTeX")
def test_it_compiles_in_two_columns_with_every_citation(paper):
    for program in ("pdflatex", "bibtex", "pdflatex", "pdflatex"):
        done = subprocess.run([program, "main"], cwd=paper["folder"], capture_output=True, stdin=subprocess.DEVNULL)
        assert done.returncode == 0, done.stdout[-1500:]
    assert b"undefined" not in done.stdout


def layout_of(folder, datasets, track="clean", against=()):
    found = [Comparison.find(load_boards([folder]), ["scatter"], dataset, track, against) for dataset in datasets]
    return Layout(found, [one.columns((), True) for one in found], Names.of(found, ()))


def test_too_few_scenes_give_no_p_value_and_no_claim(data, results):
    layout = layout_of(results, [Dataset(data)])
    said = prose.sentences(layout) + " ".join(prose.comparison_caption(layout, False))
    assert not re.search(r"significan|\$p|interval|\^\*", said)
    assert "too few scenes" in said
    assert not any(cell.marks == "*" for row in layout.comparison(False, False)[0].rows for cell in row)


def test_sentence_that_is_true_of_one_set_names_it(data, results, tmp_path):
    real, facts = Dataset(data), {"dataset_id": "f" * 16, "fitted": "Real pairs."}
    real.manifest = real.manifest.model_copy(update=facts)
    shutil.copytree(results, tmp_path / "made")
    for path in shutil.copytree(results, tmp_path / "real").rglob(RECORD):
        RunRecord.load(path).model_copy(update=facts | {"dataset": "real"}).save(path)
    caption = list(prose.comparison_caption(layout_of(tmp_path, [Dataset(data), real]), False))
    assert [line for line in caption if "true disparity" in line] == [
        "On mini: every method that takes a map gets the true disparity."
    ]


@pytest.mark.parametrize(
    ("scenes", "titles"), [(4, ["median", "best", "worst"]), (2, ["best", "worst"]), (1, ["median"])]
)
def test_cases_are_of_different_scenes_by_the_lead_over_the_best_baseline(data, results, scenes, titles):
    found = Comparison.find(load_boards([results], scenes), [MINE], Dataset(data), "clean", ())
    own, other = (one.rows.set_index(["scene", "lens"]).psnr_ob for one in (found.own, found.baselines[0]))
    lead, cases = own - other, choose_cases(found, ())
    assert ([case.title for case in cases], len({case.scene for case in cases})) == (titles, len(titles))
    for case in cases:
        share = {"median": 0.5, "best": 1, "worst": 0}[case.title]
        means = lead.groupby("scene").mean()
        assert means[case.scene] == means.quantile(share, "lower")
        assert lead[case.scene, case.lens] == lead[case.scene].quantile(share, "lower")


def test_narrow_table_takes_one_column_and_a_wide_one_both(paper):
    assert r"\begin{table*}" in paper["table.tex"]
    scores = [text_column(f"Blur {blur}", ["31.25"]) for blur in (2, 4, 6, 8)]
    narrow = Table([text_column("Method", ["Scatter"], is_text=True), *scores])
    assert r"\begin{table}" in as_latex([narrow], "", "tab:a")


def test_crop_is_where_the_methods_differ_and_not_where_all_fail():
    truth = torch.zeros(3, 50, 50)
    one = truth.clone()
    one[:, :10, :10] = 1
    other = one.clone()
    other[:, 30:40, 20:30] = 0.1
    assert figure.crop_of(Case("", 0, 0), Panels(truth, truth, [one, other], [0, 0])) == (20, 30, 10)


def test_rows_columns_and_crops_can_be_chosen_and_a_wrong_picture_is_refused(data, rows, tmp_path, monkeypatch):
    job = ("paper", rows, "--data", data, "--out", tmp_path / "p", "--against", "rvr", "--column", "ssim")
    mine = (*job, "--method", "mine:less_blur")
    run(*mine, "--image", "000001_15:8,8,20")
    table = (tmp_path / "p/table.tex").read_text()
    assert ("RVR" in table, "Scatter" in table, "PSNR" in table) == (True, False, False)
    assert images.read_photo(tmp_path / "p/figure.png").shape[2] > 2000
    run(*mine, "--image", "000003_00")
    monkeypatch.setenv("BOKEHBENCH_CACHE", str(tmp_path / "another machine"))
    assert "give --code" in refused(*mine, "--image", "000003_00")
    assert "would not match the table" in refused(*mine, "--image", "000003_00", "--code", "identity")
    assert "not inside the picture" in refused(*mine, "--image", "000001_15:60,60,20")
    assert "only on the track clean" in refused(*mine, "--corrupt", "blur:2")
    assert "did you mean 'Rival'" in refused(*job, "--method", "rivel")
    assert "the letter 字" in refused(*mine, "--title", "A 字")
    assert "nothing to break down" in refused(*mine, "--by", "f-number")


def test_long_names_stand_whole_over_their_own_columns_and_no_label_covers_a_picture(monkeypatch):
    names = ["MPIB, 3 backgrounds + highlight recovery †‡", "Scatter + sharpening", "W" * 30, "$x$_" * 6, "RVR"]
    grey = torch.full((3, 16, 16), 0.5)
    monkeypatch.setattr(figure, "_saved", lambda drawn, kind: drawn.draw_without_rendering() or drawn)
    panels = Panels(grey, grey, [grey] * len(names), [30.0] * len(names))
    drawn = figure.draw([panels], [Case("", 0, 0)], names, USUAL_COLUMNS[0])["figure.png"]
    titles = [axes.title for axes in drawn.axes if axes.get_title()]
    assert ["".join(title.get_text().split()) for title in titles[1:-1]] == [name.replace(" ", "") for name in names]
    boxes = [title.get_window_extent() for title in titles]
    assert all(left.x1 + 5 < right.x0 for left, right in pairwise(boxes))
    assert all(box.y1 <= drawn.bbox.y1 for box in boxes)
    sheet, labels = drawn.axes[0].images[0].get_array()[::-1], drawn.axes[0].texts
    assert len(labels) == 1 + len(names)
    for left, bottom, right, top in (map(round, label.get_window_extent().extents) for label in labels):
        assert (sheet[bottom:top, max(left, 0) : right] == 255).all()


def test_every_citation_is_known_and_the_citation_file_is_of_this_release():
    assert {one.cite for one in (*BUILTINS.values(), *METRICS)} - {""} <= references().keys()
    assert f"version: {bokehbench.__version__}\n" in (ROOT / "CITATION.cff").read_text()


def test_caption_names_a_doubted_row_by_its_title(data, results, tmp_path):
    def weak(image, disparity, lens):
        return image.roll(5, 2)

    folder = shutil.copytree(results, tmp_path / "rows")
    evaluate(data, weak, name="mine:weak", out=folder, lpips=False)
    titles = "--title", "Ours", "--title", "Moved"
    shown = "--against", "rvr", "--image", "000000_00"
    run("paper", folder, "--method", EXAMPLE, "mine:weak", *titles, *shown, "--data", data, "--out", tmp_path / "paper")
    table = (tmp_path / "paper/ablation.tex").read_text()
    assert ("?~Moved on mini: It is worse" in table, "mine:weak" in table) == (True, False)


def captions(layout):
    """Return the captions of the comparison, the ablation, a breakdown and the figure, and then the sentences."""
    parts = (
        prose.comparison_caption(layout, False),
        prose.ablation_caption(layout),
        prose.breakdown_caption(layout, "blur"),
    )
    return [*map(" ".join, parts), prose.figure_with_caption(layout, [], [Case("best", 0, 0)]), prose.sentences(layout)]


def test_every_caption_names_the_track_and_the_size_and_tables_give_the_blur_that_methods_got(tmp_path):
    (tmp_path / "wide.toml").write_text('base = "mini"\nsize = "64x48"\nscenes = 1\nrays = 16\nblurs = [4, 12]')
    run("generate", tmp_path / "wide.toml", "--out", tmp_path / "wide")
    options = {"input": "blurred", "size": 32, "lpips": False, "out": tmp_path / "r"}
    assert set(evaluate(tmp_path / "wide", ["scatter", "gather"], **options).blur) == {0, 2, 6}
    assert set(bokehbench.tables(tmp_path / "r")["by_blur"].blur) == {0, 2, 6}
    layout = layout_of(tmp_path / "r", [Dataset(tmp_path / "wide")], "blurred+clean@32px")
    assert [column.head for column in layout.breakdown("blur")[0].columns[1:]] == ["Blur 0", "Blur 2", "Blur 6"]
    assert all("(refocusing; 1 scene, 8 images of 32 x 24 px)" in text for text in captions(layout))
    evaluate(tmp_path / "wide", "scatter", **options | {"size": 64})
    assert set(board(tmp_path / "r").track) == {"blurred+clean", "blurred+clean@32px"}


def test_captions_count_the_images_that_have_the_region_and_call_only_the_boards_best_the_best(data, results, tmp_path):
    for path in shutil.copytree(results, tmp_path / "r").glob("*/*/000000.json"):
        scene = json.loads(path.read_text())
        scene["rows"][0]["scores"] |= {"psnr_ob@1": None, "ssim_ob@1": None}
        path.write_text(json.dumps(scene))
    layout = layout_of(tmp_path / "r", [Dataset(data)])
    table, ablation, by_blur, drawn, said = captions(layout)
    assert all("at occlusion boundaries are of 63 of the 64 images" in text for text in (table, ablation))
    assert all("63 images" in text for text in (by_blur, said))
    assert all("the best baseline," in text for text in (drawn, said))
    weaker = layout_of(tmp_path / "r", [Dataset(data)], against=[layout.comparisons[0].baselines[-1].name])
    assert not any("the best baseline," in text for text in captions(weaker))
