"""The committed rows, and the figures that the docs take from them."""

import re
import runpy
from functools import cache
from unittest.mock import patch

import pandas as pd
import pytest

from bokehbench.base.devices import CPU
from bokehbench.base.hashes import sha256
from bokehbench.formats.results import find_runs
from bokehbench.formats.shipped import published_times
from bokehbench.generator.recipes import RECIPES
from bokehbench.harness.probe import summary, tiny_scene
from bokehbench.isolation import Surroundings, open_method
from bokehbench.leaderboard import ablation
from bokehbench.leaderboard.boards import load_boards
from bokehbench.leaderboard.pictures import shipped_gallery
from bokehbench.leaderboard.suites import SUITES, official_sets, suite_of
from bokehbench.methods.catalogue import BUILTINS, RUNNABLE, shipped_weights
from bokehbench.methods.names import MethodName
from bokehbench.methods.variant import Variant
from bokehbench.protocol.tracks import CLEAN
from helpers import METRICS, ROOT, run

VARIANTS = set(RUNNABLE) - set(BUILTINS)  # these need only the lite rows
WITH_RECOVERY = {f"{name},highlights=true" for name in ("parallax", "bokehme", "mpib-3bg", "scatter")}
RECOVERING = {"scatter,highlights=true", "parallax,highlights=true"}  # which have rows for shapes and clips too
STEADIED = "parallax,highlights=true,temporal=true"
ON_CLIPS = {"identity", "scatter", "deepfocus", "mpib", "bokehme", "parallax", *RECOVERING, STEADIED}
REFOCUSING = {f"{name}{step}" for name in ("parallax", "bokehme", "scatter") for step in ("", ",sharpen=true")}


@pytest.fixture(scope="module")
def boards():
    return load_boards([ROOT / "results"])


@pytest.fixture(scope="module")
def site(tmp_path_factory, boards):
    folder = tmp_path_factory.mktemp("published")
    with patch("bokehbench.leaderboard.publish.load_boards", return_value=boards):
        run("leaderboard", ROOT / "results", "--out", folder)
    return folder


def version_of(name):
    return Variant.parse(name).card.version


@cache
def records():
    return [found.record for found in find_runs(ROOT / "results")]


def test_published_tables_are_the_ones_that_the_rows_give(boards):
    pages = runpy.run_path(ROOT / "docs/tables.py")["pages"](boards)
    assert sum(text.count("<!-- table: ") for text in pages.values()) > 8
    assert [path.name for path, text in pages.items() if path.read_text() != text] == [], "run docs/tables.py"


@pytest.mark.parametrize(
    ("board", "base", "methods", "columns"),
    [
        ("{}", "scatter", ("mpib-3bg", "mpib", "deepfocus", "deeplens", "sterefo", "rvr", "gather"), (1, 3)),
        ("{} (ablation)", "mpib", tuple(ablation.VARIANTS)[1:], (1, 2)),
    ],
)
def test_published_differences_are_the_ones_that_the_rows_give(site, board, base, methods, columns):
    scores = pd.read_csv(site / "leaderboard.csv").set_index(["dataset", "method"])[["psnr", "psnr_ob"]]
    lines = (ROOT / "docs/results.md").read_text().partition("## Against the MPIB paper")[2].splitlines()
    for method in methods:
        (cells,) = (line.strip(" |").split(" | ") for line in lines if line.startswith(f"| `{method}` | "))
        for column, name in zip(columns, map(board.format, ("test-constant", "test-varying"))):
            lead = scores.loc[name, method] - scores.loc[name, base]
            assert cells[column] == f"{lead.psnr:+.1f} / {lead.psnr_ob:+.1f}", method


def test_every_suite_has_whole_rows_of_every_method_that_applies(site):
    table = pd.read_csv(site / "leaderboard.csv")
    assert set(table.status) == {"ranked", "reference"}
    assert table.notes.isna().all()
    assert set(table[table.track == "ablation"].scenes) == {20}
    for suite, part in ((one, part) for one in SUITES for part in one.parts):
        recipe = RECIPES[part.set.name]
        both = table[(table.dataset_id == part.set.dataset_id) & (table.track == part.track)]
        board = both[~both.beside_longer]
        due = {n for n in RUNNABLE if Variant.parse(n).card.apertures or not recipe.random_apertures}
        due |= {"lights": WITH_RECOVERY, "photo-only": WITH_RECOVERY, "shapes": RECOVERING}.get(suite.name, set())
        due = {"refocus": {"identity", *REFOCUSING}, "video": ON_CLIPS}.get(suite.name, due)
        assert set(both.method) >= due
        assert set(board.method) >= due - VARIANTS
        assert set(board.samples) == {part.length * recipe.lenses}
        assert board[[*METRICS, suite.rank_by, *suite.beside]].notna().all(axis=None)
        assert (set(board.ranked_by), part.set.scenes) == ({suite.rank_by}, recipe.scenes)


def test_each_rank_range_agrees_with_the_paired_tests(site):
    table, pairs = (pd.read_csv(site / f"{name}.csv") for name in ("leaderboard", "pairs"))
    for name, board in table[table.status == "ranked"].groupby("dataset"):
        decided = pairs[(pairs.dataset == name) & (pairs.metric == board.ranked_by.iloc[0]) & (pairs.p_holm < 0.05)]
        assert (decided.difference > 0).all()
        assert board["rank"].tolist() == list(range(1, len(board) + 1))
        for row in board.itertuples():
            beaten_by, beats = (decided.other == row.method).sum(), (decided.method == row.method).sum()
            assert (row.rank_low, row.rank_high) == (1 + beaten_by, len(board) - beats)


def test_no_board_or_picture_is_of_an_older_version_of_a_shipped_method():
    ours = [record for record in records() if record.origin == "built-in"]
    assert {record.track for record in ours} > {CLEAN, "blur:2", "erode:1"}
    for record in ours:
        assert record.card.version == version_of(record.method), (record.method, record.track)
    pictured = [one for view in shipped_gallery().views for one in view.methods]
    assert {one.name.partition(",")[0] for one in pictured} == set(BUILTINS) - {"identity"}
    pictured += [reel for film in shipped_gallery().films for reel in film.reels if reel.name != "the input"]
    assert [one.name for one in pictured if one.version != version_of(one.name)] == [], "run docs/gallery.py"


def test_gallery_shows_like_beside_like():
    assert all(len({one.name.partition(",")[2] for one in view.methods}) == 1 for view in shipped_gallery().views)


def test_each_plot_takes_its_published_times_from_one_machine(site):
    times, due = published_times(), [one for one in records() if one.origin == "built-in" and suite_of(one)]
    assert set(times.index) == {(one.dataset_id, one.track, one.method, version_of(one.method)) for one in due}
    assert (times.groupby(["dataset_id", "track"]).hardware.nunique() == 1).all()
    plots = [path.read_text() for path in site.glob("plots/*.svg")]
    assert len(plots) == 2 * sum(len(suite.parts) for suite in SUITES)
    assert not any("same hardware" in plot for plot in plots)


def test_page_describes_every_table_that_has_rows_and_every_link_leads_somewhere(site):
    pages = {path: path.read_text() for path in site.rglob("*.html")}
    for path, page in pages.items():
        for target, anchor in set(re.findall(r'(?:href|src)="(?!https:|data:)([^"#]*)#?([^"]*)"', page)):
            found = (path.parent / target).resolve() if target else path
            assert f'id="{anchor}"' in pages[found] if anchor else found.is_file(), (path.name, target, anchor)
    offered = re.findall(r'<dt><a href="(.*?)">.*?<dd>\w.*?\.</dd>', pages[site / "index.html"])
    assert set(offered) == {path.name for path in site.glob("[!.]*.*")} - {"index.html", "by_f_number.csv"}
    assert pd.read_csv(site / "by_f_number.csv").empty
    assert "<td>" in pages[site / "guides/protocol.html"]


def test_each_table_is_followed_by_its_own_notes(site):
    sections = (site / "leaderboard.md").read_text().split("### ")[1:]
    assert len(sections) > 8
    for section in sections:
        first_score = section.split("|")[2].strip()
        assert re.findall(r"The board is ranked by (.*)\.", section) == [first_score]


def test_readers_see_no_raw_track_and_each_latex_table_has_its_own_caption_and_label(site):
    page = re.sub(r"<.*?>", " ", (site / "index.html").read_text())
    tex = (site / "leaderboard.tex").read_text()
    for text in (page, tex, *(path.read_text() for path in site.glob("*.md"))):
        assert not re.search(r"photo-only:|estimated:|erode:|blur:|flicker:|@\d+px", text)
    for command in ("caption", "label"):
        assert len(set(re.findall(rf"\\{command}.*", tex))) == tex.count(r"\begin{table") > 8
    assert all(r"images of" in line or "frames of" in line for line in re.findall(r"\\caption.*", tex))
    assert all(f" {known.name}  {known.sentence}" in page for known in official_sets().values())


SCREENS = [(360, 740), (1024, 768), (1400, 900)]


def on_screen(element, width, height):
    box = element.bounding_box()
    return box["x"] + box["width"] <= width and box["y"] >= 0 and box["y"] + box["height"] <= height


@pytest.mark.parametrize(("width", "height"), SCREENS)
def test_first_screen_has_the_metric_and_the_leaders_and_nothing_is_too_wide(page, site, width, height):
    page.set_viewport_size({"width": width, "height": height})
    page.goto((site / "index.html").as_uri())
    assert on_screen(page.locator("#key"), width, height)
    assert on_screen(page.locator("#summary tbody tr").nth(4), width, height)
    for words in ("in dB", "higher is better", "was not scored", "highlights=true adds", "sharpen=true adds"):
        assert words in page.inner_text("#key")
    for words in ("no true depth", "†\xa0Re-implemented", "parallax is our own"):
        assert words in page.inner_text(".front")
    assert page.evaluate("summary.parentElement.scrollWidth <= summary.parentElement.clientWidth")
    assert {"More boards", "Refocusing", "Submit", "Docs"} <= set(page.locator("nav a").all_text_contents())
    assert not re.search("[-–]", "".join(page.locator("#summary td").all_text_contents()))
    for suite in SUITES:
        page.click(f"nav a[href='#{suite.name}']")
        assert on_screen(page.locator(f"#{suite.name} tbody td:visible").first, width, height), suite.name
    jobs = page.inner_text("#refocus .jobs")
    assert ("Deblurring" in jobs, "identity" in jobs) == (True, True)
    assert "The input: PSNR" in page.locator("#refocus h3:text('Making a picture sharp') + .hero").inner_text()
    page.evaluate("document.querySelectorAll('details').forEach(box => { box.open = true; })")
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    for table in (".board", "#ablation table"):
        ranking = page.locator(table).first.locator("tbody td").first
        ranking.evaluate("cell => window.scrollTo(0, cell.getBoundingClientRect().y + window.scrollY - 100)")
        assert on_screen(ranking, width, height)
    interval = page.locator(".board td small").first
    sizes = "one => [one, one.parentElement].map(part => parseFloat(getComputedStyle(part).fontSize))"
    assert interval.evaluate(sizes) >= [12, 14]


@pytest.mark.parametrize(("width", "height"), SCREENS)
def test_viewer_pans_shows_the_highlights_and_links_to_its_view_by_keyboard(page, site, width, height):
    def scrolled():
        return page.evaluate("['scrollLeft', 'scrollTop'].map(side => document.getElementById('frame')[side])")

    page.set_viewport_size({"width": width, "height": height})
    page.goto((site / "index.html").as_uri())
    page.keyboard.press("Tab")
    assert page.evaluate("parseFloat(getComputedStyle(document.activeElement).outlineWidth)") >= 2
    page.locator("#gallery button").nth(2).press("Enter")
    assert page.locator("#strip button").count() == len(BUILTINS)
    assert page.input_value("#view") == shipped_gallery().views[2].title
    page.locator("#show-highlights").press("Space")
    assert page.is_visible("#highlights")
    page.locator("#zoom").press("End")
    page.locator("#frame").scroll_into_view_if_needed()
    before, frame = scrolled(), page.locator("#frame").bounding_box()
    page.mouse.move(frame["x"] + 90, frame["y"] + 120)
    page.mouse.down()
    page.mouse.move(frame["x"] + 50, frame["y"] + 90)
    page.mouse.up()
    after = scrolled()
    assert after == pytest.approx([before[0] + 40, before[1] + 30], abs=2)
    page.context.grant_permissions(["clipboard-read", "clipboard-write"])
    page.click("#link")
    page.get_by_text("The link is copied.").wait_for()
    link = page.evaluate("navigator.clipboard.readText()")
    page.check("#show-error")
    page.wait_for_url("**show-error=1**")
    page.goto("about:blank")
    page.goto(link)
    page.wait_for_load_state()
    assert (page.input_value("#view"), page.is_checked("#show-highlights")) == (shipped_gallery().views[2].title, True)
    assert scrolled() == pytest.approx(after, abs=4)


def test_tap_on_a_thumbnail_brings_the_viewer_onto_a_phones_screen_and_the_docs_fit_it(page, site):
    page.set_viewport_size({"width": 360, "height": 740})
    page.goto((site / "index.html").as_uri())
    for box, edge in (("#gallery", "end"), ("#strip", "start")):
        thumbnail = page.locator(f"{box} button").nth(1)
        thumbnail.evaluate(f"button => button.scrollIntoView({{block: '{edge}'}})")
        assert not on_screen(page.locator("#frame"), 360, 740)
        thumbnail.click()
        page.wait_for_function(
            "compared.getBoundingClientRect().top > -1 && compared.getBoundingClientRect().bottom < 741"
        )
        assert on_screen(page.locator("#frame"), 360, 740)
    page.get_by_role("link", name="the train split").click()
    assert page.inner_text(":target") == "Splits"
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


@pytest.mark.parametrize("name", sorted({*RUNNABLE, *WITH_RECOVERY, *REFOCUSING}))
def test_shipped_method_is_the_one_that_was_scored(name):
    """If this fails, the method or its weights changed: raise its version and score it again."""
    own = [record for record in records() if record.method == name]
    assert len(own) >= (7 if name in RUNNABLE else 2)
    found = summary(open_method(MethodName.parse(name), (), CPU, Surroundings()), tiny_scene(), 0).tolist()
    for record in own:
        assert record.card.version == version_of(name)
        assert record.weights == {network: sha256(shipped_weights(network)) for network in record.weights}
        assert record.probes["sharp"] == pytest.approx(found, abs=1e-4)
