"""A benchmark for bokeh rendering. The public interface is listed in docs/architecture.md."""

from importlib import import_module
from typing import Any

from bokehbench.errors import BokehError
from bokehbench.methods.registry import get_method
from bokehbench.protocol.aperture import Aperture
from bokehbench.protocol.lens import Lens
from bokehbench.protocol.method import Card, Method

__version__ = "0.5.0"
__all__ = [
    "Aperture",
    "BokehError",
    "Card",
    "Dataset",
    "Example",
    "Lens",
    "Method",
    "evaluate",
    "get_method",
    "metrics",
    "ops",
    "recover_highlights",
    "tables",
    "write_dataset",
]

_NEEDS_TORCH = {
    "Dataset": "bokehbench.formats.shards",
    "Example": "bokehbench.formats.examples",
    "evaluate": "bokehbench.harness.scoring",
    "recover_highlights": "bokehbench.baselines.highlights.recovery",
    "tables": "bokehbench.leaderboard.publish",
    "write_dataset": "bokehbench.generator.example_writer",
}


def __getattr__(name: str) -> Any:
    if name in ("metrics", "ops"):
        return import_module(f"bokehbench.{name}")
    if name in _NEEDS_TORCH:
        return getattr(import_module(_NEEDS_TORCH[name]), name)
    raise AttributeError(f"module 'bokehbench' has no attribute {name!r}")
