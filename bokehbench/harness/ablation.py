"""Scoring MPIB's variants, on a track of their own."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from bokehbench.formats.results import ABLATION
from bokehbench.formats.shards import Dataset
from bokehbench.harness.scoring import Options, method_entries, score
from bokehbench.harness.tracks import Track
from bokehbench.leaderboard.boards import load_boards
from bokehbench.leaderboard.experiments import ABLATIONS, ablation_table
from bokehbench.leaderboard.tables import Tables


def ablate(datasets: Sequence[Path], out: Path, options: Options) -> str:
    """Returns the table as Markdown."""
    opened, options = [Dataset(folder) for folder in datasets], replace(options, track=Track(ABLATION))
    runs = [run for dataset in opened for run in score(dataset, method_entries(list(ABLATIONS), dataset), out, options)]
    table = ablation_table(Tables.of(load_boards([run.folder for run in runs], options.scenes, False)).leaderboard)
    return table.markdown() if table else ""
