"""The user study's files (docs/paper.md), and tallying votes into Table 2 of Peng et al. 2022."""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from bokehbench.base.records import Record
from bokehbench.errors import BokehError, log
from bokehbench.leaderboard.statistics import LEAST_SCENES, Estimate
from bokehbench.leaderboard.table import Table
from bokehbench.leaderboard.views import text_column
from bokehbench.leaderboard.writers import as_text

FORMAT_VERSION = 1
LEAST_VOTES = 10


class Pair(Record):
    focus: Literal["foreground", "background"]
    other: str
    ours: str  # the file names of the two pictures
    theirs: str


class Key(Record):
    """The record of which picture is which. Participants never get it."""

    format_version: int = FORMAT_VERSION
    study: str
    method: str
    pairs: dict[str, Pair]


class Votes(Record):
    format_version: int = FORMAT_VERSION
    study: str
    participant: str
    votes: dict[str, str | None]  # for each pair, the chosen file; None is "cannot tell"


def tally(key: Key, paths: Sequence[Path]) -> pd.DataFrame:
    """Return the share of decided votes that prefer the study's method, with its interval over participants."""
    people: dict[str, Votes] = {}
    for path in paths:
        ballot = Votes.load(path)
        if ballot.study != key.study:
            raise BokehError(f"{path}: holds votes of another study; leave it out.")
        for name, choice in ballot.votes.items():
            if name not in key.pairs or choice not in (None, key.pairs[name].ours, key.pairs[name].theirs):
                raise BokehError(f"{path}: its vote on {name} is not one that the page offers; leave it out.")
        if len(ballot.votes) < min(LEAST_VOTES, len(key.pairs)):
            log.warning("%s: only %d votes, so not counted", path, len(ballot.votes))
        elif ballot.participant in people:
            log.warning("%s: a second file of one participant; only the longer counts", path)
            people[ballot.participant] = max(people[ballot.participant], ballot, key=lambda one: len(one.votes))
        else:
            people[ballot.participant] = ballot
    if not people:
        raise BokehError(f"no file holds {min(LEAST_VOTES, len(key.pairs))} votes or more; there is nothing to count.")
    cells = sorted({(pair.focus, pair.other) for pair in key.pairs.values()})
    counts = np.zeros((len(cells), len(people), 3))  # for, against, cannot tell
    for person, name in enumerate(sorted(people)):
        for number, choice in people[name].votes.items():
            pair = key.pairs[number]
            counts[cells.index((pair.focus, pair.other)), person, [pair.ours, pair.theirs, None].index(choice)] += 1
    rows = [{"focus": focus, "other": other} | _preference(cell) for (focus, other), cell in zip(cells, counts)]
    return pd.DataFrame(rows).assign(participants=len(people))


def _preference(counts: np.ndarray) -> dict[str, float]:
    """The share is a ratio of two sums. Each participant's part in it is taken to first order, as in a survey."""
    wins, decided = counts[:, 0], counts[:, :2].sum(1)
    share = wins.sum() / decided.sum() if decided.any() else np.nan
    parts = share + (wins - share * decided)[decided > 0] * np.count_nonzero(decided) / max(decided.sum(), 1)
    low, high = np.clip(Estimate.of([parts]).interval, 0, 1)
    return {"share": share, "low": low, "high": high, "decided": decided.sum(), "undecided": counts[:, 2].sum()}


def tally_table(key_path: Path, paths: Sequence[Path]) -> str:
    key = Key.load(key_path)
    table = tally(key, [file for path in paths for file in (sorted(path.glob("*.json")) if path.is_dir() else [path])])

    def cell(row: dict[str, float]) -> str:
        share = f"{row['share']:.1%}" if row["decided"] else "no votes"
        span = "" if np.isnan(row["low"]) else f" ({row['low']:.1%} to {row['high']:.1%})"
        return f"{share}{span}; {row['decided']:.0f} decided, {row['undecided']:.0f} not"

    cells = {(row["other"], row["focus"]): cell(row) for row in table.to_dict("records")}
    others = table.other.unique()
    columns = [text_column(f"{key.method} preferred over", others, is_text=True)]
    for focus in ("foreground", "background"):
        columns.append(text_column(f"focus on the {focus}", (cells.get((other, focus), "") for other in others)))
    note = f"Participants: {table.participants[0]}. "
    if table.low.notna().any():
        note += "In brackets is the 95% interval over participants."
    else:
        note += f"An interval needs decided votes from {LEAST_SCENES} participants."
    return as_text(Table(columns, notes=[note]))
