"""The static site: one page that asks nothing of any other host."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

import bokehbench
from bokehbench.base import files
from bokehbench.base.hashes import digest, sha256
from bokehbench.base.names import slug
from bokehbench.leaderboard import details, plots, views
from bokehbench.leaderboard.ablation import ablation_tables, without_ablations
from bokehbench.leaderboard.boards import Board
from bokehbench.leaderboard.groups import front_groups
from bokehbench.leaderboard.guides import guide_pages, guide_url
from bokehbench.leaderboard.notes import UNTESTED
from bokehbench.leaderboard.pages import fill
from bokehbench.leaderboard.pictures import GALLERY, Film, Gallery, View, kept_films, kept_views, shipped_gallery
from bokehbench.leaderboard.references import references, url_of
from bokehbench.leaderboard.sections import sections_of
from bokehbench.leaderboard.steps import entry_commands
from bokehbench.leaderboard.suites import LITE_SCENES, SUITES
from bokehbench.leaderboard.table import Table, TableColumn
from bokehbench.methods.catalogue import STEP_OPTIONS
from bokehbench.protocol.measures import USUAL_COLUMNS
from bokehbench.protocol.tracks import CLEAN


class _Assets:
    """Files beside the page, named by content so that no user's text becomes a path."""

    def __init__(self, out: Path) -> None:
        self.out = out
        self.kept = set[str]()

    def picture(self, source: Path) -> str:
        return self._keep(f"pictures/{sha256(source)[:16]}{source.suffix}", source.read_bytes())

    def plot(self, svg: str) -> str:
        return self._keep(f"plots/{digest(svg)}.svg", svg.encode())

    def view(self, view: View) -> dict[str, Any]:
        shown = view.model_dump()
        for kind in ("input", "truth", "band", "highlights"):
            shown[kind] = shown[kind] and self.picture(GALLERY / shown[kind])
        for method in shown["methods"]:
            method["file"] = self.picture(GALLERY / method["file"])
        return shown

    def film(self, film: Film) -> dict[str, Any]:
        shown = film.model_dump()
        for reel in (shown["truth"], *shown["reels"]):
            reel["files"] = [self.picture(GALLERY / file) for file in reel["files"]]
        return shown

    def _keep(self, name: str, content: bytes) -> str:
        if not (self.out / name).exists():
            files.write(self.out / name, content)
        self.kept.add(name)
        return name

    def drop_stale(self) -> None:
        stem = "[0-9a-f]" * 16
        for path in [*self.out.glob(f"pictures/{stem}.*"), *self.out.glob(f"plots/{stem}.svg")]:
            if path.relative_to(self.out).as_posix() not in self.kept:
                path.unlink()


def write_site(
    every_board: Sequence[Board],
    out: Path,
    downloads: Mapping[str, str],
    repository: str | None,
    demo_sets: Mapping[str, str],
) -> None:
    """Write the page and all that it shows. `downloads` describes each file of tables in `out`."""
    assets = _Assets(out)
    boards = without_ablations(every_board)
    methods = [own[0] for own in views.by_method(boards).values()]
    styles = plots.styles_for([list(board.places) for board in boards])
    sections = list(sections_of(boards, demo_sets))
    gallery = shipped_gallery() if any(one.contender.published for one in methods) else Gallery(views=())
    shown_views = [*gallery.views, *(view for board in boards for view in kept_views(board))]
    films = [*(film for board in boards for film in kept_films(board)), *gallery.films]
    guides = list(guide_pages())
    page = fill(
        "index.html",
        release=bokehbench.__version__,
        repository=repository,
        is_demo=bool(demo_sets),
        untested=UNTESTED,
        groups=front_groups(boards),
        front=views.suites_table(boards),
        steps={f"{key}=true": option.words for key, option in STEP_OPTIONS.items()},
        lite_scenes=LITE_SCENES,
        sections=sections,
        anchor_of={board.name: section.anchor for section in sections for board in section.boards},
        board_table=views.board_table,
        details=details,
        plots={board.name: list(map(assets.plot, _plots(board, styles))) for board in boards},
        agreement=views.agreement_table(boards),
        ablation=ablation_tables(every_board),
        gallery_size=len(gallery.views),
        views=list(map(assets.view, shown_views)),
        films=list(map(assets.film, films)),
        methods=methods,
        method_anchor=lambda name: f"method-{slug(name)}",
        url_of=url_of,
        citation=references()["bokehbench"],
        downloads=downloads,
        guides=guides,
        guide_url=guide_url,
        entries={suite: entry_commands(suite) for suite in SUITES},
        paper=_paper_table(),
    )
    files.write(out / "index.html", page)
    for guide in guides:
        files.write(out / guide.url, guide.html)
    assets.drop_stale()


def _plots(board: Board, styles: plots.Styles) -> list[str]:
    if not board.places or board.beside_longer or not (board.suite or board.record.track == CLEAN):
        return []
    column = board.ranking
    by_blur = {one.name: board.breakdown(one, "blur")[column.name] for one in board.ranked}
    times = details.times(board)
    by_time = {
        one.name: pd.Series({max(times[one.name].each_image(board), 1e-4): one.mean(column)}) for one in board.ranked
    }
    ran_on = {name: times[name].hardware for name in board.places}
    return [plots.against_blur(by_blur, column, styles), plots.against_time(by_time, ran_on, column, styles)]


def _paper_table() -> Table:
    """Return Table 1 of Peng et al. 2022."""
    names, *scores = pd.read_csv(Path(__file__).with_name("paper.csv"), dtype=str).to_numpy().T
    heads = [(group, one.heading) for group in ("Constant disparity", "Varying disparity") for one in USUAL_COLUMNS]
    columns = [
        TableColumn(head, views.text_column(head, texts).cells, group) for (group, head), texts in zip(heads, scores)
    ]
    return Table([views.text_column("Method", names, is_text=True), *columns])
