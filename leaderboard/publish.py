"""Writing a leaderboard's folder."""

import json
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from bokehbench.base import files
from bokehbench.base.markup import spreadsheet
from bokehbench.leaderboard.boards import load_boards
from bokehbench.leaderboard.experiments import (
    TextTable,
    ablation_table,
    agreement_table,
    overall_tables,
    robustness_table,
    summary_table,
)
from bokehbench.leaderboard.front import suites_table
from bokehbench.leaderboard.latex import leaderboard_latex
from bokehbench.leaderboard.site import write_site
from bokehbench.leaderboard.tables import NAMES, Tables
from bokehbench.leaderboard.text import leaderboard_markdown
from bokehbench.tracks import ABLATION

FORMAT_VERSION = 1
_PAGES = ("overall", "suites", "agreement", "summary", "ablation", "robustness")
_OURS = ["index.html", "leaderboard.*", "pictures", "plots"]
_OURS += [f"{name}.csv" for name in NAMES] + [f"{name}.md" for name in _PAGES]


def tables(
    results: str | Path | Sequence[str | Path],
    *,
    scenes: int | None = None,
    published: bool = True,
    rank_by: str | None = None,
) -> dict[str, pd.DataFrame]:
    """What `bokehbench leaderboard` writes as CSV, by the files' names: "leaderboard", "pairs", "overall" and so on."""
    roots = [Path(results)] if isinstance(results, str | Path) else [Path(root) for root in results]
    return Tables.of(load_boards(roots, scenes, published, rank_by)).frames()


def publish(
    results: Sequence[Path], out: Path, scenes: int | None = None, published: bool = True, rank_by: str | None = None
) -> str:
    """Write every table and the site; return the main tables as Markdown."""
    boards = load_boards(results, scenes, published, rank_by)
    found = Tables.of(boards)
    files.claim(out, "a leaderboard", _OURS)
    with files.locked(out):
        written = _write_tables(found, out)
        write_site(found, out, written)
    shown = [board for board in boards if board.record.track != ABLATION] or boards
    return "\n\n".join([leaderboard_markdown(found, shown), *(part.markdown() for part in overall_tables(found))])


def _write_tables(found: Tables, out: Path) -> list[str]:
    """Returns the files' names."""
    frames, texts = found.frames(), dict[str, str]()
    for name, frame in frames.items():
        safe = frame.map(spreadsheet).astype(frame.dtypes)
        texts[f"{name}.csv"] = safe.to_csv(index=False, lineterminator="\n", float_format="%.7g")
    records = {name: json.loads(frame.to_json(orient="records")) for name, frame in frames.items()}
    texts["leaderboard.json"] = json.dumps({"format_version": FORMAT_VERSION} | records, indent=1) + "\n"
    texts["leaderboard.md"] = leaderboard_markdown(found, list(found.boards.values())) + "\n"
    texts["leaderboard.tex"] = leaderboard_latex(found)
    singles = (
        suites_table(found),
        agreement_table(found),
        summary_table(found),
        ablation_table(found),
        robustness_table(found),
    )
    pages: list[Sequence[TextTable | None]] = [overall_tables(found), *([one] for one in singles)]
    for name, parts in zip(_PAGES, pages):
        if text := "\n\n".join(part.markdown() for part in parts if part):
            texts[f"{name}.md"] = text + "\n"
        else:
            (out / f"{name}.md").unlink(missing_ok=True)
    for name, text in texts.items():
        files.write(out / name, text)
    return sorted(texts)
