"""From scored methods to a paper's tables, figure, sentences and references (docs/paper.md)."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from bokehbench.base import files
from bokehbench.base.folders import claim
from bokehbench.formats.shards import Dataset
from bokehbench.harness.inputs import Feed
from bokehbench.leaderboard.boards import load_boards
from bokehbench.leaderboard.references import references
from bokehbench.leaderboard.table import Table
from bokehbench.leaderboard.views import BREAKDOWNS
from bokehbench.leaderboard.writers import LATEX_NEEDS, as_latex
from bokehbench.paper import figure, over_time, pictures, prose
from bokehbench.paper.cases import choose_cases
from bokehbench.paper.comparison import Comparison
from bokehbench.paper.naming import Names
from bokehbench.paper.tables import Layout

_MAIN = r"""% `bokehbench paper` replaces the files of this folder each time that it runs. Edit copies of them.
\documentclass[twocolumn]{article}
\usepackage[margin=2cm]{geometry}
\usepackage{booktabs,graphicx}
\begin{document}
\section*{Results}
INPUTS\bibliographystyle{plain}
\bibliography{references}
\end{document}
"""
_NOT_ALWAYS = (
    "ablation.tex",
    *(f"by-{by}.tex" for by in BREAKDOWNS),
    *(f"over-time.{kind}" for kind in ("tex", "pdf", "png")),
)


@dataclass(frozen=True)
class Wishes:
    against: Sequence[str] = ()
    columns: Sequence[str] = ()
    breakdowns: Sequence[str] = ()
    time: bool = False
    parameters: bool = False
    images: Sequence[str] = ()  # each is ID, or ID:X,Y,SIDE
    scenes: int | None = None
    titles: Sequence[str] = ()
    code: str | None = None
    predictions: Path | None = None
    device: str = "auto"


def write_paper(
    results: Path, methods: Sequence[str], datasets: Sequence[Dataset], feed: Feed, out: Path, wishes: Wishes
) -> list[Path]:
    """The first method is the full one, and the figure is of the first dataset. Nothing under `results` changes."""
    boards = load_boards([results], wishes.scenes, datasets={dataset.manifest.dataset_id for dataset in datasets})
    comparisons = [Comparison.find(boards, methods, one, feed.on(one).name, wishes.against) for one in datasets]
    columns = [one.columns(wishes.columns, short=len(comparisons) > 1) for one in comparisons]
    layout = Layout(comparisons, columns, Names.of(comparisons, wishes.titles))
    first = comparisons[0]
    cases = choose_cases(first, wishes.images)
    shown = [*first.baselines[: None if wishes.against else figure.BASELINES][::-1], first.own]
    texts = {"results.tex": prose.sentences(layout), **_tables(layout, wishes)}
    texts["figure.tex"] = prose.figure_with_caption(layout, shown, cases)
    manifest = datasets[0].manifest
    frames = over_time.frames_around(cases[0], manifest.lenses_of(cases[0].scene)) if manifest.frames else []
    if frames:
        texts["over-time.tex"] = prose.over_time_with_caption(layout, shown, frames)
    texts["main.tex"] = _MAIN.replace("INPUTS", "".join(f"\\input{{{Path(name).stem}}}\n" for name in texts))
    texts["references.bib"] = _bibliography(layout, "".join(texts.values()))
    claim(out, "a paper's files")
    renderer = pictures.Renderer(
        first, datasets[0], feed.on(datasets[0]), wishes.code, wishes.predictions, wishes.device
    )
    panels, names = renderer.panels(shown, cases), list(map(layout.names.plain, shown))
    written: dict[str, str | bytes] = {**texts, **figure.draw(panels, cases, names, first.board.ranking)}
    if frames:
        line = over_time.Line.through(cases[0], panels[0])
        written |= over_time.draw(panels[0], line, renderer.panels(shown, frames, line.part), names)
    for name, content in written.items():
        files.write(out / name, content)
    for name in set(_NOT_ALWAYS) - written.keys():  # an earlier run's would be stale
        (out / name).unlink(missing_ok=True)
    return [out / name for name in sorted(written)]


def _tables(layout: Layout, wishes: Wishes) -> dict[str, str]:
    def text(tables: Sequence[Table], caption: Iterable[str], label: str) -> str:
        return f"{LATEX_NEEDS}\n{as_latex(tables, ' '.join(caption), f'tab:{label}')}"

    comparison = layout.comparison(wishes.time, wishes.parameters)
    texts = {"table.tex": text(comparison, prose.comparison_caption(layout, wishes.time), "bokehbench")}
    if layout.comparisons[0].variants:
        texts["ablation.tex"] = text(layout.ablation(), prose.ablation_caption(layout), "ablation")
    for by in wishes.breakdowns:
        texts[f"by-{by}.tex"] = text(layout.breakdown(by), prose.breakdown_caption(layout, by), f"by-{by}")
    return texts


def _bibliography(layout: Layout, tex: str) -> str:
    cards = [one.record.card for one in layout.rows]
    entries = {card.citation_key: card.bibtex for card in cards} | references()
    return "\n\n".join(entries[key] for key in dict.fromkeys(re.findall(r"\\cite\{(.*?)\}", tex))) + "\n"
