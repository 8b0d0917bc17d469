"""torch's and NumPy's process-wide switches: reading them all, and setting them for a while."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np
import torch


def _backend(path: str) -> tuple[Callable[[], Any], Callable[[Any], Any]]:
    parent, _, name = f"backends.{path}".rpartition(".")
    owner = attrgetter(parent)(torch)
    return partial(getattr, owner, name), partial(setattr, owner, name)


_PRECISIONS = [f"{name}.fp32_precision" for name in ("cudnn.conv", "cudnn.rnn", "cuda.matmul")]
_PRECISIONS += [f"mkldnn.{name}.fp32_precision" for name in ("conv", "matmul")]
# In the order of setting: torch's older precision switches overwrite its newer ones.
_SWITCHES: dict[str, tuple[Callable[[], Any], Callable[[Any], Any]]] = {
    "dtype": (torch.get_default_dtype, torch.set_default_dtype),
    "device": (torch.get_default_device, lambda to: torch.set_default_device(None if to.type == "cpu" else to)),
    "gradients": (torch.is_grad_enabled, torch.set_grad_enabled),
    "threads": (torch.get_num_threads, torch.set_num_threads),
    "deterministic": (torch.are_deterministic_algorithms_enabled, torch.use_deterministic_algorithms),
    "autocast": (partial(torch.is_autocast_enabled, "cpu"), partial(torch.set_autocast_enabled, "cpu")),
    "numpy errors": (np.geterr, lambda errors: np.seterr(**errors)),
    "matmul": (torch.get_float32_matmul_precision, torch.set_float32_matmul_precision),
    **{path: _backend(path) for path in ("cudnn.enabled", "cudnn.benchmark", "cudnn.deterministic", "mkldnn.enabled")},
    **{path: _backend(path) for path in ("cudnn.allow_tf32", "fp32_precision", "cudnn.fp32_precision", *_PRECISIONS)},
}
# Once a program has used the newer precision switches, torch refuses to report the older; those are at their defaults.
_IF_UNREADABLE = {"matmul": "highest", "cudnn.allow_tf32": True}
_EXACT = {"matmul": "highest", "cudnn.allow_tf32": False} | dict.fromkeys(_PRECISIONS, "ieee")
_PLAIN = {
    "dtype": torch.float32,
    "device": torch.device("cpu"),
    "deterministic": False,
    "autocast": False,
    "numpy errors": {"divide": "warn", "over": "warn", "under": "ignore", "invalid": "warn"},
}


def read_switches() -> dict[str, Any]:
    values = dict(_IF_UNREADABLE)
    for name, (read, _) in _SWITCHES.items():
        with suppress(RuntimeError):
            values[name] = read()
    return values


def set_switches(values: Mapping[str, Any]) -> None:
    for name, (read, write) in _SWITCHES.items():
        if name in values:
            with suppress(RuntimeError):
                if read() == values[name]:
                    continue
            write(values[name])


@contextmanager
def _switched(values: Mapping[str, Any]) -> Iterator[None]:
    before = read_switches()
    set_switches(values)
    try:
        yield
    finally:
        set_switches(before)


def exact_float32() -> AbstractContextManager[None]:
    """Forbid TF32 and bfloat16 in place of float32, so that a GPU gives what a CPU gives."""
    return _switched(_EXACT)


def plain_torch() -> AbstractContextManager[None]:
    """Set torch up as our own code assumes, whatever the program that calls it has set."""
    return _switched(_PLAIN)
