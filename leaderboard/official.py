"""The published rows, and the test sets that they are of."""

from importlib.resources import files as package_files
from pathlib import Path

import pandas as pd

LITE_SCENES = 20
FULL_SCENES = {"5187b1e6629c7b7a": 100, "070d51cf96445340": 100, "c6a76fdcee90371b": 50}  # by dataset id


def published_folder() -> Path:
    return Path(str(package_files("bokehbench.published")))


def published_times() -> pd.DataFrame:
    """The built-in methods' times from one run on one machine. Their rows were scored on several."""
    keys = ["dataset_id", "method", "version"]
    return pd.read_csv(published_folder() / "times.csv", dtype=dict.fromkeys(keys, str), index_col=keys)
