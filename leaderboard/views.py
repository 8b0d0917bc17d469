"""The pictures of the site: the gallery that ships in the package, and those that `score` kept."""

from collections.abc import Iterator
from pathlib import Path

from bokehbench.base.records import Record
from bokehbench.formats.results import image_id
from bokehbench.leaderboard import text
from bokehbench.leaderboard.boards import Board

GALLERY = Path(__file__).with_name("gallery")


class Rendering(Record):
    name: str
    file: str
    scores: str
    version: str = ""  # of a built-in method


class View(Record):
    """One scene through one lens."""

    title: str
    input: str
    truth: str
    band: str
    methods: tuple[Rendering, ...]
    credit: str = ""


class Gallery(Record):
    format_version: int = 1
    views: tuple[View, ...]  # whose files are named from the gallery's folder


def shipped_views() -> tuple[View, ...]:
    return Gallery.load(GALLERY / "gallery.json").views


def kept_views(board: Board) -> Iterator[View]:
    """Each image of the board for which `score` kept pictures."""
    standings = [*board.ranked, *(one for one in board.standings if all(one is not other for other in board.ranked))]
    runs, column = [run for one in standings for run in one.contender.runs], board.ranking
    kept = {path.stem for run in runs for path in run.folder.glob("pictures/[0-9]*_[0-9]*.png")}
    for scene, lens in sorted(tuple(map(int, stem.split("_"))) for stem in kept):
        shared = {
            kind: next(filter(Path.exists, (run.shared_picture(kind, scene, lens) for run in runs)), None)
            for kind in ("truth", "band", "input")
        }
        methods, title = [], ""
        for one in standings:
            rows, path = (
                one.rows[(one.rows.scene == scene) & (one.rows.lens == lens)],
                one.contender.picture(scene, lens),
            )
            if path and len(rows) and all(shared.values()):
                row = rows.iloc[0]
                scores = f"{column.heading} {text.figure(row[column.name], column) or '-'} {column.unit}".strip()
                methods.append(Rendering(name=one.name, file=str(path.absolute()), scores=scores))
                title = f"{board.name} {image_id(scene, lens)}: blur {row.blur:.3g}, focus {row.focus:.2f}"
        if methods:
            files = {kind: str(path.absolute()) for kind, path in shared.items() if path}
            yield View.model_validate({"title": title, "methods": methods} | files)
