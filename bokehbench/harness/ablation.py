"""Scoring MPIB's variants, on a track of their own."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from bokehbench.formats.shards import Dataset
from bokehbench.harness.inputs import Track
from bokehbench.harness.scoring import Options, method_entries, score
from bokehbench.leaderboard.boards import load_boards
from bokehbench.leaderboard.experiments import ABLATIONS, ablation_table
from bokehbench.leaderboard.tables import Tables
from bokehbench.tracks import ABLATION


def ablate(datasets: Sequence[Path], out: Path, options: Options) -> str:
    """Returns the table as Markdown."""
    opened, options = [Dataset(folder) for folder in datasets], replace(options, track=Track(ABLATION))
    scored = [score(dataset, method_entries(list(ABLATIONS), dataset, options), out, options) for dataset in opened]
    table = ablation_table(
        Tables.of(load_boards([run.folder for one in scored for run in one.runs], options.scenes, False))
    )
    return table.markdown() if table else ""
