"""The static site: one page that asks nothing of any other host."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from bokehbench.base import files
from bokehbench.formats.results import ABLATION, CLEAN, image_id
from bokehbench.leaderboard import plots, text
from bokehbench.leaderboard.boards import Board
from bokehbench.leaderboard.experiments import ablation_table, agreement_table, overall_tables
from bokehbench.leaderboard.official import published_times
from bokehbench.leaderboard.pages import fill
from bokehbench.leaderboard.tables import Tables, ranking_metric


class _Assets:
    """Files beside the page, named by content so that no user's text becomes a path."""

    def __init__(self, out: Path) -> None:
        self.out, self.kept = out, set[str]()

    def picture(self, source: Path) -> str:
        return self._keep(f"pictures/{files.sha256(source)[:16]}.png", source.read_bytes())

    def plot(self, svg: str) -> str:
        return self._keep(f"plots/{files.digest(svg)}.svg", svg.encode())

    def _keep(self, name: str, content: bytes) -> str:
        if not (self.out / name).exists():
            files.write(self.out / name, content)
        self.kept.add(name)
        return name

    def drop_stale(self) -> None:
        stem = "[0-9a-f]" * 16
        for path in [*self.out.glob(f"pictures/{stem}.png"), *self.out.glob(f"plots/{stem}.svg")]:
            if path.relative_to(self.out).as_posix() not in self.kept:
                path.unlink()


def write_site(boards: Sequence[Board], tables: Tables, out: Path) -> None:
    table, assets = tables.leaderboard, _Assets(out)
    shown = [board for board in boards if board.record.track != ABLATION]
    clean = [board for board in shown if board.record.track == CLEAN] or shown
    page = fill(
        "index.html",
        text=text,
        table=table,
        overall=overall_tables(tables),
        agreement=agreement_table(tables),
        tracks=[
            (track, [_board(part) for _, part in rows.groupby("dataset", sort=False)])
            for track, rows in table.groupby("track", sort=False)
            if track != ABLATION
        ],
        details=[_details(board, tables, assets) for board in clean],
        views=[view for board in clean for view in _views(board, table, assets)],
        ablation=ablation_table(table),
        rows=table.astype(object).where(table.notna(), None).to_dict("records"),
        paper=pd.read_csv(Path(__file__).with_name("paper.csv"), dtype=str).to_numpy().tolist(),
    )
    files.write(out / "index.html", page)
    assets.drop_stale()


def _board(rows: pd.DataFrame) -> dict[str, Any]:
    """A metric that no row has gets no column."""
    metrics = [metric for metric in text.LABELS if rows[metric].notna().any()]
    return {"rows": rows.to_dict("records"), "metrics": metrics}


def _timed_together(summary: pd.DataFrame, board: Board) -> pd.DataFrame:
    """With the published rows' times replaced by those of one run."""
    summary = summary.copy()
    for record in (entry.record for entry in board.entries if entry.published and entry.record.origin == "built-in"):
        times = published_times().reindex([(record.dataset_id, record.method, record.card.version)])
        summary.loc[summary.method == record.method, times.columns] = times.fillna({"hardware": ""}).to_numpy()[0]
    return summary


def _details(board: Board, tables: Tables, assets: _Assets) -> dict[str, Any]:
    summary, by_blur, by_focus, worst, pairs = (
        table[table.dataset == board.name]
        for table in (tables.leaderboard, tables.by_blur, tables.by_focus, tables.worst, tables.pairs)
    )
    methods = list(summary.method[summary.status == "ranked"])
    named = sorted(methods)  # not by rank, so that a method has one colour on every board
    drawings = (
        (plots.against_blur(by_blur, named), plots.against_time(_timed_together(summary, board), named))
        if methods
        else ()
    )
    pairs = pairs[pairs.metric == ranking_metric(board)]
    return {
        "name": board.name,
        "plots": list(map(assets.plot, drawings)),
        "by_blur": by_blur.pivot(index="method", columns="blur", values="psnr_ob").reindex(methods),
        "by_focus": by_focus.pivot(index="method", columns="focus_layer", values="psnr_ob").reindex(methods),
        "worst": worst.to_dict("records"),
        "pairs": pairs.to_dict("records"),
    }


def _views(board: Board, table: pd.DataFrame, assets: _Assets) -> Iterator[dict[str, Any]]:
    """Each image of the board for which `score` kept pictures."""
    order = list(table.method[table.dataset == board.name])
    entries = sorted(board.entries, key=lambda entry: order.index(entry.record.method))
    runs = [run for entry in entries for run in entry.runs]
    kept = {path.stem for run in runs for path in run.folder.glob("pictures/[0-9]*_[0-9]*.png")}
    for scene, lens in sorted(tuple(map(int, stem.split("_"))) for stem in kept):
        shared = {
            kind: next(filter(Path.exists, (run.shared_picture(kind, scene, lens) for run in runs)), None)
            for kind in ("truth", "band", "input")
        }
        methods, title = [], ""
        for entry in entries:
            rows, path = (
                entry.rows[(entry.rows.scene == scene) & (entry.rows.lens == lens)],
                entry.picture(scene, lens),
            )
            if path and len(rows) and all(shared.values()):
                row = rows.iloc[0]
                scores = f"{text.figure(row.psnr, 'psnr')} / {text.figure(row.psnr_ob, 'psnr') or '-'} dB"
                methods.append({"name": entry.record.method, "file": assets.picture(path), "scores": scores})
                title = f"{board.name} {image_id(scene, lens)}: blur {row.blur:.3g}, focus {row.focus:.2f}"
        if methods:
            yield {"title": title, "methods": methods} | {
                kind: assets.picture(path) for kind, path in shared.items() if path
            }
