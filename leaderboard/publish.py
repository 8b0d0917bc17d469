"""Writing a leaderboard's folder."""

import json
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path

import pandas as pd

from bokehbench.base import files
from bokehbench.base.markup import spreadsheet
from bokehbench.formats.results import ABLATION, CLEAN
from bokehbench.leaderboard.boards import load_boards
from bokehbench.leaderboard.experiments import (
    TextTable,
    ablation_table,
    agreement_table,
    overall_tables,
    robustness_table,
    summary_table,
)
from bokehbench.leaderboard.site import write_site
from bokehbench.leaderboard.tables import Tables
from bokehbench.leaderboard.text import leaderboard_latex, leaderboard_markdown

FORMAT_VERSION = 1
_NAMES = [field.name for field in fields(Tables)]
_PAGES = ("overall", "agreement", "summary", "ablation", "robustness")
_OURS = ["index.html", "leaderboard.*", "pictures", "plots"]
_OURS += [f"{name}.csv" for name in _NAMES] + [f"{name}.md" for name in _PAGES]


def publish(results: Sequence[Path], out: Path, scenes: int | None = None, published: bool = True) -> str:
    """Write every table and the site; return the main tables as Markdown."""
    boards = load_boards(results, scenes, published)
    tables = Tables.of(boards)
    table = tables.leaderboard
    files.claim(out, "a leaderboard", _OURS)
    with files.locked(out):
        frames: dict[str, pd.DataFrame] = {name: getattr(tables, name) for name in _NAMES}
        for name, frame in frames.items():
            files.write(
                out / f"{name}.csv",
                frame.map(spreadsheet)
                .astype(frame.dtypes)
                .to_csv(index=False, lineterminator="\n", float_format="%.7g"),
            )
        records = {name: json.loads(frame.to_json(orient="records")) for name, frame in frames.items()}
        files.write(
            out / "leaderboard.json",
            json.dumps({"format_version": FORMAT_VERSION} | records, indent=1) + "\n",
        )
        files.write(out / "leaderboard.md", leaderboard_markdown(table) + "\n")
        files.write(out / "leaderboard.tex", leaderboard_latex(table))
        singles = agreement_table(tables), summary_table(table), ablation_table(table), robustness_table(table)
        pages: list[Sequence[TextTable | None]] = [overall_tables(tables), *([one] for one in singles)]
        for name, parts in zip(_PAGES, pages):
            if text := "\n\n".join(part.markdown() for part in parts if part):
                files.write(out / f"{name}.md", text + "\n")
            else:
                (out / f"{name}.md").unlink(missing_ok=True)
        write_site(boards, tables, out)
    shown = table[table.track != ABLATION] if (table.track == CLEAN).any() else table
    return "\n\n".join([leaderboard_markdown(shown), *(part.markdown() for part in overall_tables(tables))])
