"""From a scored method to a paper's table, figure, sentences and references (docs/paper.md)."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from bokehbench.base import files
from bokehbench.formats.shards import Dataset
from bokehbench.harness.inputs import Track
from bokehbench.leaderboard.boards import load_boards
from bokehbench.leaderboard.references import bibtex
from bokehbench.leaderboard.tables import Tables
from bokehbench.paper import figure, pictures, tex
from bokehbench.paper.comparison import Comparison

_MAIN = r"""\documentclass{article}
\usepackage[margin=2cm]{geometry}
\usepackage{booktabs,graphicx}
\begin{document}
\section*{Results}
\input{results}
\input{table}
\input{figure}
\bibliographystyle{plain}
\bibliography{references}
\end{document}
"""


@dataclass(frozen=True)
class Wishes:
    against: Sequence[str] = ()
    columns: Sequence[str] = ()
    time: bool = False
    parameters: bool = False
    images: Sequence[str] = ()  # each is ID, or ID:X,Y,SIDE
    scenes: int | None = None
    title: str | None = None
    code: str | None = None
    predictions: Path | None = None
    device: str = "auto"


def write_paper(
    results: Path, method: str, datasets: Sequence[Dataset], track: Track, out: Path, wishes: Wishes
) -> list[Path]:
    """The figure is of the first dataset. Nothing under `results` is changed."""
    ids = {dataset.manifest.dataset_id for dataset in datasets}
    boards = load_boards([results], wishes.scenes, datasets=ids)
    comparisons = [
        Comparison.find(boards, method, dataset, track.on(dataset).name, wishes.against) for dataset in datasets
    ]
    tables, first = Tables.of([one.board for one in comparisons]), comparisons[0]
    columns = [one.columns(wishes.columns) for one in comparisons]
    title, cases = wishes.title or tex.proper_name(first.own), figure.choose_cases(first, wishes.images)
    files.claim(out, "a paper's files")
    shown = [*first.baselines[: None if wishes.against else figure.BASELINES][::-1], first.own]
    renderer = pictures.Renderer(
        first, datasets[0], track.on(datasets[0]), wishes.code, wishes.predictions, wishes.device
    )
    names = [*map(tex.proper_name, shown[:-1]), title]
    drawn = figure.draw(renderer.panels(shown, cases), cases, names, first.board.ranking)
    texts = {
        "table.tex": tex.table(tables, comparisons, columns, title, wishes.time, wishes.parameters),
        "results.tex": tex.sentences(comparisons, title),
        "figure.tex": tex.figure_caption(first, title, cases),
        "main.tex": _MAIN,
    }
    written: dict[str, str | bytes] = {**texts, "references.bib": bibtex(tex.cited("".join(texts.values()))), **drawn}
    for name, content in written.items():
        files.write(out / name, content)
    return [out / name for name in sorted(written)]
