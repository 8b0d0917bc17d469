"""The static site: one page that asks nothing of any other host."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

import bokehbench
from bokehbench.base import files
from bokehbench.catalogue import builtin_of
from bokehbench.formats.shipped import published_times
from bokehbench.leaderboard import plots, text
from bokehbench.leaderboard.boards import Board
from bokehbench.leaderboard.experiments import TextTable, ablation_table, agreement_table, overall_tables
from bokehbench.leaderboard.front import front_groups, front_rows
from bokehbench.leaderboard.pages import fill
from bokehbench.leaderboard.references import REFERENCES, bibtex
from bokehbench.leaderboard.suites import SUITES
from bokehbench.leaderboard.tables import Tables
from bokehbench.leaderboard.views import GALLERY, View, kept_views, shipped_views
from bokehbench.measures import USUAL_COLUMNS
from bokehbench.regions import HIGHLIGHTS
from bokehbench.tracks import ABLATION, CLEAN, describe_track


class _Assets:
    """Files beside the page, named by content so that no user's text becomes a path."""

    def __init__(self, out: Path) -> None:
        self.out, self.kept = out, set[str]()

    def picture(self, source: Path) -> str:
        return self._keep(f"pictures/{files.sha256(source)[:16]}{source.suffix}", source.read_bytes())

    def plot(self, svg: str) -> str:
        return self._keep(f"plots/{files.digest(svg)}.svg", svg.encode())

    def view(self, view: View) -> dict[str, Any]:
        shown = view.model_dump() | {
            kind: self.picture(GALLERY / getattr(view, kind)) for kind in ("input", "truth", "band")
        }
        return shown | {
            "methods": [one.model_dump() | {"file": self.picture(GALLERY / one.file)} for one in view.methods]
        }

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


class _Section(NamedTuple):
    anchor: str
    title: str
    sentence: str
    boards: list[Board]
    overall: list[TextTable]


def write_site(tables: Tables, out: Path, written: Sequence[str]) -> None:
    """`written` names the tables' files in `out`."""
    assets, groups = _Assets(out), front_groups(tables)
    boards = [board for board in tables.boards.values() if board.record.track != ABLATION]
    styles = plots.styles_for([one.name for board in boards for one in board.ranked])
    sections = list(_sections(tables, boards))
    gallery = shipped_views() if any(one.contender.published for board in boards for one in board.standings) else ()
    page = fill(
        "index.html",
        text=text,
        tables=tables,
        release=bokehbench.__version__,
        groups=groups,
        front=front_rows(tables, groups),
        sections=sections,
        anchor_of={board.name: section.anchor for section in sections for board in section.boards},
        details={board.name: _details(board, tables, styles, assets) for board in boards},
        agreement=agreement_table(tables),
        ablation=ablation_table(tables),
        gallery_size=len(gallery),
        views=[assets.view(view) for view in (*gallery, *(view for board in boards for view in kept_views(board)))],
        methods=list(_methods(tables, boards)),
        method_anchor=lambda name: f"method-{files.slug(name)}",
        citation=bibtex(["bokehbench"]),
        written=written,
        paper_columns=USUAL_COLUMNS,
        paper=pd.read_csv(Path(__file__).with_name("paper.csv"), dtype=str).to_numpy().tolist(),
    )
    files.write(out / "index.html", page)
    assets.drop_stale()


def _sections(tables: Tables, boards: Sequence[Board]) -> Iterator[_Section]:
    """One for each suite, and then one for each track of the boards that are in none."""
    overall = overall_tables(tables)

    def section(anchor: str, title: str, sentence: str, own: list[Board]) -> _Section:
        names = {board.name for board in own}
        return _Section(anchor, title, sentence, own, [table for table in overall if table.boards[0] in names])

    for suite in SUITES:
        if own := [board for board in boards if board.suite is suite]:
            yield section(suite.name, suite.title, suite.sentence, own)
    rest = [board for board in boards if not board.suite]
    for track in dict.fromkeys(board.record.track for board in rest):
        yield section(
            f"track-{files.slug(track)}", *describe_track(track), [b for b in rest if b.record.track == track]
        )


def _timed_together(summary: pd.DataFrame, board: Board) -> tuple[pd.DataFrame, bool]:
    """With the published rows' times replaced by those of one run, if there was one of this board."""
    summary, times, is_replaced = summary.copy(), published_times(), False
    place = board.record.dataset_id, board.record.track
    if place in times.index.droplevel(["method", "version"]):
        for one in (one for one in board.standings if one.contender.published and one.record.origin == "built-in"):
            found = times.reindex([(*place, one.record.method, one.record.card.version)])
            summary.loc[summary.method == one.name, found.columns] = found.fillna({"hardware": ""}).to_numpy()[0]
            is_replaced = True
    return summary, is_replaced


def _details(board: Board, tables: Tables, styles: plots.Styles, assets: _Assets) -> dict[str, Any]:
    own = {name: frame[frame.dataset == board.name] for name, frame in tables.frames().items() if "dataset" in frame}
    (summary, timed_together), column = _timed_together(own["leaderboard"], board), board.ranking
    methods, drawings = [one.name for one in board.ranked], []
    if methods and not board.beside_longer and (board.suite or board.record.track == CLEAN):
        chosen = {method: style for method, style in styles.items() if method in methods}
        drawings = [plots.against_blur(own["by_blur"], column, chosen), plots.against_time(summary, column, chosen)]

    def breakdown(table: str, fact: str) -> pd.DataFrame:
        frame = own[table][own[table][fact] >= 0]
        return (
            frame.pivot(index="method", columns=fact, values=column.name).reindex(methods)
            if len(frame)
            else pd.DataFrame()
        )

    by_blur, by_focus = breakdown("by_blur", "blur"), breakdown("by_focus", "focus_layer")
    by_f_number = breakdown("by_f_number", "f_number")
    has_background = HIGHLIGHTS.name not in {one.region for one in board.columns}
    opening = ("f-number", by_f_number, "f/{:g}") if len(by_f_number) else ("blur", by_blur, "{:g}")
    return {
        "rows": summary.astype(object).where(summary.notna(), None).to_dict("records"),
        "timed_together": timed_together,
        "plots": list(map(assets.plot, drawings)),
        "breakdowns": [
            (opening[0], opening[1].rename(columns=opening[2].format)),
            ("what is in focus", _by_focus(by_focus, has_background)),
        ],
        "worst": own["worst"].to_dict("records"),
        "pairs": own["pairs"][own["pairs"].metric == column.name].to_dict("records"),
    }


def _by_focus(frame: pd.DataFrame, has_background: bool) -> pd.DataFrame:
    """Layers count from the front. In scenes with lights no lens is focused on the background."""
    if frame.empty:
        return frame
    last = frame.columns.max()
    names = {layer: f"object {layer + 1}" for layer in frame.columns} | {0: "nearest"}
    return frame.rename(columns=names | {last: "background" if has_background else "halfway"} if last else names)


def _methods(tables: Tables, boards: Sequence[Board]) -> Iterator[dict[str, Any]]:
    for first, _ in text.side_by_side(tables, boards):
        spec = builtin_of(first["method"]) if first["origin"] == "built-in" else None
        reference = REFERENCES.get(spec.cite) if spec else None
        yield first | {"reference": reference if reference and reference.url else None}
