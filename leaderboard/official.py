"""The published rows, which ship in the package."""

from collections.abc import Collection, Iterator
from importlib.resources import files as package_files
from pathlib import Path

import pandas as pd

from bokehbench.formats.results import Run, find_runs


def published_folder() -> Path:
    return Path(str(package_files("bokehbench.published")))


def published_runs(dataset_ids: Collection[str]) -> Iterator[Run]:
    """Those of these datasets. A board's folder holds its dataset's id, so the others need not be read."""
    for folder in sorted(published_folder().iterdir()):
        if folder.is_dir() and any(f"-{dataset_id[:8]}-" in folder.name for dataset_id in dataset_ids):
            yield from (run for run in find_runs(folder) if run.record.dataset_id in dataset_ids)


def published_times() -> pd.DataFrame:
    """The built-in methods' times from one run on one machine. Their rows were scored on several."""
    keys = ["dataset_id", "track", "method", "version"]
    return pd.read_csv(published_folder() / "times.csv", dtype=dict.fromkeys(keys, str), index_col=keys)
