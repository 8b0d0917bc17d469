"""The published rows, which ship in the package."""

from collections.abc import Collection, Iterator
from importlib.resources import files as package_files
from pathlib import Path

import pandas as pd

from bokehbench.formats.results import Run, runs_among


def published_folder() -> Path:
    return Path(str(package_files("bokehbench.published")))


def published_runs(dataset_ids: Collection[str], method: str = "") -> Iterator[Run]:
    """Yield the published runs of these datasets, and of one method if it is named. No other run's file is read."""
    for dataset_id in sorted(dataset_ids):
        for run in runs_among(published_folder().glob(f"*-{dataset_id[:8]}-*/{method}*-*")):
            if run.record.dataset_id == dataset_id and method in ("", run.record.method):
                yield run


def published_times() -> pd.DataFrame:
    """Return the built-in methods' times.

    Each board's are from one machine, whereas its rows were scored on several.
    """
    keys = ["dataset_id", "track", "method", "version"]
    return pd.read_csv(published_folder() / "times.csv", dtype=dict.fromkeys(keys, str), index_col=keys).sort_index()
