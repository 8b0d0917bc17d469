"""Choosing the metrics of a run: the usual ones, other built-in ones by name, and a user's own functions."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from importlib import metadata
from inspect import getmodule
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from bokehbench.base import files
from bokehbench.base.user_code import blame, from_source
from bokehbench.errors import BokehError, nearest
from bokehbench.harness import fingerprint
from bokehbench.isolation import Surroundings
from bokehbench.leaderboard.tables import is_taken_column
from bokehbench.measures import NAME_PATTERN, Metric, known_metrics, usual_metrics
from bokehbench.registry import import_target

ENTRY_POINTS = "bokehbench.metrics"


def choose_metrics(extra: Sequence[Any], lpips: bool, device: torch.device) -> list[Metric]:
    """Each at the version that runs now. One that cannot, as LPIPS without its backbone, is left out."""
    metrics = {metric.name: metric for metric in usual_metrics(lpips)}
    for one in dict.fromkeys(extra):
        metric = known_metrics().get(one) or _users_metric(one, device)
        if metrics.setdefault(metric.name, metric) is not metric:
            raise BokehError(f"two metrics are named '{metric.name}'; rename one function.")
    variants = {name: getattr(metric.code, "variant", lambda _: "")(device) for name, metric in metrics.items()}
    return [
        replace(m, version=m.version_with(variants[m.name])) for m in metrics.values() if variants[m.name] is not None
    ]


@dataclass
class _Function:
    """A user's `(prediction, truth)`. Given by name, it is imported again in each worker."""

    source: Any
    surroundings: Surroundings = field(default_factory=Surroundings)
    hashes: dict[Path, str] = field(default_factory=dict)
    gives_map: bool | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key not in ("loaded", "apart")}

    @cached_property
    def apart(self) -> Callable[[], Any]:
        return self.surroundings.kept_apart()

    @cached_property
    def loaded(self) -> Any:
        if not isinstance(self.source, str):
            return self.source
        with self.apart(), from_source() as ran:
            function, module = import_target(self.source)
        file = getattr(module, "__file__", None)
        found = fingerprint.source_hashes(module.__name__, Path(file).resolve() if file else None) | ran
        if self.hashes and any(found.get(path, known) != known for path, known in self.hashes.items()):
            raise BokehError(f"{self.source} was edited while this command ran; run it again.")
        self.hashes = found
        return function

    def against(self, truth: Tensor) -> Callable[[Tensor], Any]:
        return lambda prediction: self(prediction, truth)

    def __call__(self, prediction: Tensor, truth: Tensor) -> Tensor | float:
        function = self.loaded
        try:
            with self.apart(), torch.no_grad():
                found = torch.as_tensor(function(prediction.clone(), truth.clone())).detach().cpu().double()
        except (Exception, SystemExit) as error:
            raise BokehError(f"its metric raised {blame(error)}") from error
        is_map = found.shape == truth.shape[1:]
        if not (is_map or found.numel() == 1) or self.gives_map not in (None, is_map):
            shapes = f"{list(found.shape)}; return a map [H, W], here {list(truth.shape[1:])}, or always a number"
            raise BokehError(f"its metric returned shape {shapes}.")
        if not math.isfinite(found.sum()):
            raise BokehError("its metric returned NaN or infinity.")
        return found if is_map else float(found)


def _users_metric(source: Any, device: torch.device) -> Metric:
    if isinstance(source, str) and ":" not in source:
        installed = {point.name: point.value for point in metadata.entry_points(group=ENTRY_POINTS)}
        if source not in installed:
            hint = nearest(source, [*known_metrics(), *installed])
            raise BokehError(f"unknown metric '{source}'; {hint} Your own is given as file.py:function.")
        source = installed[source]
    code = _Function(source)
    function = code.loaded
    name = getattr(function, "__name__", None) or (source.rpartition(":")[2] if isinstance(source, str) else "")
    if not callable(function) or not re.match(NAME_PATTERN, name):
        raise BokehError(
            f"metric {source}: give a function (prediction, truth) with a plain name, which its column takes."
        )
    if is_taken_column(name):
        raise BokehError(f"metric {name}: the tables use this name for another column; rename the function.")
    lower_is_better = getattr(function, "lower_is_better", None)
    if not isinstance(lower_is_better, bool):
        raise BokehError(f"metric {name}: say which way is better, with `{name}.lower_is_better = True` or `False`.")
    image, _, _ = fingerprint.tiny_scene()
    try:
        tried = code(image.roll(1, 2).to(device), image.to(device))
    except BokehError as error:
        raise BokehError(f"{name}, tried on a tiny scene: {error}") from error
    code.gives_map = isinstance(tried, Tensor)
    content: list[Any] = [f"{float(torch.as_tensor(tried).mean()):.4g}", lower_is_better]
    if not isinstance(source, str):
        module = getmodule(function)
        file = Path(getattr(module, "__file__", None) or "")
        code.hashes = fingerprint.source_hashes(module.__name__, file.resolve()) if module and file.is_file() else {}
        content.append(fingerprint.state_hash(function))
    version = files.digest(name, sorted(code.hashes.values()), content)[:8]
    return Metric(name, name, code, version, lower_is_better, code.gives_map)
