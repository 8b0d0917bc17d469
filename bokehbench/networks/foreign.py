"""Reading the checkpoints that authors release, without running any code from them."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bokehbench.errors import BokehError, describe
from bokehbench.networks.weights import Network, ready_to_run

State = dict[str, Tensor]

# Training checkpoints often hold a NumPy array of counters, under NumPy 1's name for the function that rebuilds it.
_HARMLESS: list[Any] = [
    (np.empty(0).__reduce__()[0], "numpy.core.multiarray._reconstruct"),
    np.ndarray,
    np.dtype,
    np.dtypes.Int32DType,
]


def read_state(path: Path) -> State:
    """The file's tensors, or those that it keeps under `model`."""
    try:
        with torch.serialization.safe_globals(_HARMLESS):
            stored = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # a damaged pickle can raise anything
        raise BokehError(
            f"{path}: is damaged, or holds more than tensors and numbers ({type(error).__name__}); download it again."
        ) from error
    state = stored.get("model", stored) if isinstance(stored, dict) else None
    if not isinstance(state, dict) or not all(isinstance(value, Tensor) for value in state.values()):
        raise BokehError(f"{path}: holds no network's weights.")
    return state


def load_authors(path: Path, build: Callable[[], Network], rename: Callable[[State], State] = dict) -> Network:
    with torch.random.fork_rng(devices=[]):
        model = build()
    try:
        model.load_state_dict(rename(read_state(path)))
    except RuntimeError as error:
        raise BokehError(f"{path}: does not fit its network ({describe(error)}).") from error
    return ready_to_run(model)
