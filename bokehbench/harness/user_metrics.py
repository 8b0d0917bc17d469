"""Choosing the metrics of a run: the usual ones, other built-in ones by name, and a user's own functions."""

import math
import re
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from inspect import getmodule, signature
from pathlib import Path
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from bokehbench.base.hashes import digest, sha256
from bokehbench.base.user_code import blame, from_source, source_text
from bokehbench.errors import BokehError, nearest
from bokehbench.formats.shards import Dataset
from bokehbench.harness.inputs import Feed, Inputs
from bokehbench.harness.probe import tiny_clip, tiny_scene
from bokehbench.isolation import Surroundings
from bokehbench.methods.names import installed
from bokehbench.methods.target import Target, file_of
from bokehbench.protocol.measures import (
    CLIP,
    FRAME,
    NAME_PATTERN,
    Metric,
    is_taken_column,
    known_metrics,
    usual_metrics,
)

ENTRY_POINTS = "bokehbench.metrics"
_MOTION = "flow", "visible"  # the keywords that a metric of whole clips may take


def choose_metrics(
    extra: Sequence[Any], lpips: bool, device: torch.device, dataset: Dataset, feed: Feed
) -> list[Metric]:
    """Return each at the version that runs now. One that cannot run, as LPIPS without its backbone, is left out."""
    manifest = dataset.manifest
    metrics = {metric.name: metric for metric in usual_metrics(lpips, bool(manifest.frames), manifest.has_flow)}
    for one in dict.fromkeys(extra):
        metric = known_metrics().get(one) or _users_metric(one, device, partial(feed.trial_inputs, dataset))
        if not metric.suits(bool(manifest.frames), manifest.has_flow):
            lack = "the flow of each clip, which {} does not store" if manifest.frames else "clips, and {} holds stills"
            raise BokehError(f"the metric {metric.name} needs {lack.format(manifest.name)}; leave it out.")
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
        if not isinstance(self.source, Target):
            return self.source
        with self.apart(), from_source() as ran:
            function, module = self.source.load()
        found = _hash_of(module) | ran
        if self.hashes and any(found.get(path, known) != known for path, known in self.hashes.items()):
            raise BokehError(f"{self.source} was edited while this command ran; run it again.")
        self.hashes = found
        return function

    def against(self, truth: Tensor) -> Callable[[Tensor], Any]:
        return lambda prediction: self(prediction, truth)

    def __call__(self, prediction: Tensor, truth: Tensor, *motion: Tensor) -> Tensor | float:
        """`motion` is a clip's flow and where it stays visible, for a metric that takes them."""
        function = self.loaded
        named = {name: values for name, values in zip(_MOTION, motion) if name in _parameters(function)}
        try:
            with self.apart(), torch.no_grad():
                found = torch.as_tensor(function(prediction.clone(), truth.clone(), **named)).detach().cpu().double()
        except (Exception, SystemExit) as error:
            raise BokehError(f"its metric raised {blame(error)}") from error
        if truth.ndim == 4 and found.numel() != 1:
            raise BokehError(f"its metric returned shape {list(found.shape)}; return one number for the whole clip.")
        is_map = found.shape == truth.shape[1:]
        if not (is_map or found.numel() == 1) or self.gives_map not in (None, is_map):
            shapes = f"{list(found.shape)}; return a map [H, W], here {list(truth.shape[1:])}, or always a number"
            raise BokehError(f"its metric returned shape {shapes}.")
        if not math.isfinite(found.sum()):
            raise BokehError("its metric returned NaN or infinity.")
        return found if is_map else float(found)


def _parameters(function: Any) -> Collection[str]:
    return signature(getattr(function, "forward", function)).parameters


def _users_metric(source: Any, device: torch.device, first: Callable[[bool], Inputs]) -> Metric:
    if isinstance(source, str):
        entry_points = installed(ENTRY_POINTS)
        if ":" not in source and source not in entry_points:
            hint = nearest(source, [*known_metrics(), *entry_points])
            raise BokehError(f"unknown metric '{source}'; {hint} Your own is given as file.py:function.")
        source = entry_points.get(source) or Target.parse(source)
    code = _Function(source)
    function = code.loaded
    name = getattr(function, "__name__", None) or (source.attribute if isinstance(source, Target) else "")
    if not callable(function) or not re.match(NAME_PATTERN, name):
        raise BokehError(
            f"metric {source}: give a function (prediction, truth) with a plain name, which its column takes."
        )
    if is_taken_column(name):
        raise BokehError(f"metric {name}: the tables use this name for another column; rename the function.")
    lower_is_better = getattr(function, "lower_is_better", None)
    if not isinstance(lower_is_better, bool):
        raise BokehError(f"metric {name}: say which way is better, with `{name}.lower_is_better = True` or `False`.")
    is_video = bool(getattr(function, "video", False))
    needs_flow = is_video and any(key in _parameters(function) for key in _MOTION)
    code.gives_map, value = _tried(code, name, device, is_video, first)
    content = [value, lower_is_better, CLIP] if is_video else [value, lower_is_better]
    if not isinstance(source, Target):
        code.hashes = _hash_of(getmodule(function))
        content.append(source_text(function))
    version = digest(name, sorted(code.hashes.values()), content)[:8]
    return Metric(
        name,
        name,
        code,
        version,
        lower_is_better,
        code.gives_map,
        span=CLIP if is_video else FRAME,
        needs_flow=needs_flow,
    )


def _tried(
    code: _Function, name: str, device: torch.device, is_video: bool, real: Callable[[bool], Inputs]
) -> tuple[bool, str]:
    """Try a metric.

    Return whether it gives a map, and its value on the tiny scene unless it is random or needs a larger one.
    """

    def on(picture: Tensor) -> Tensor:
        picture = picture.to(device)
        motion = (torch.ones_like(picture[1:, :2]), torch.ones_like(picture[1:, 0]).bool()) if is_video else ()
        return torch.as_tensor(code(picture.roll(1, -1), picture, *motion))

    with suppress(BokehError):
        first, second = (on((tiny_clip() if is_video else tiny_scene()).image) for _ in range(2))
        return first.ndim > 0, f"{float(first.mean()):.4g}" if torch.allclose(first, second, 1e-6, 0) else ""
    try:
        picture = real(is_video).image
        return on(picture).ndim > 0, ""
    except BokehError as error:
        raise BokehError(f"{name}, tried on the first scene: {error}") from error


def _hash_of(module: ModuleType | None) -> dict[Path, str]:
    file = file_of(module)
    return {file: sha256(file)} if file else {}
