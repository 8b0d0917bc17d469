"""Scoring methods on a dataset: only the rows that are missing, saved as they come."""

import math
import tempfile
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import cloudpickle
import pandas as pd

import bokehbench
from bokehbench import registry
from bokehbench.base import files
from bokehbench.base.devices import pick_device
from bokehbench.base.parallel import Execution
from bokehbench.base.switches import plain_torch
from bokehbench.catalogue import DEPTH_MODEL, EVERY_ROW, RESERVED
from bokehbench.errors import BokehError, describe, log, some
from bokehbench.formats.results import PACKED, RECORD, Run, RunRecord, stored_records
from bokehbench.formats.shards import Dataset
from bokehbench.harness.entries import Description, Entry, MethodEntry, close_methods
from bokehbench.harness.oracle import Oracle, has_layers
from bokehbench.harness.plausibility import verdict
from bokehbench.harness.scene_task import Failure, SceneTask, now
from bokehbench.harness.tracks import Track, choose_track
from bokehbench.metrics import perceptual_network


@dataclass(frozen=True)
class Options:
    scenes: int | None = None
    name: str | None = None
    card: Path | None = None
    track: Track = field(default_factory=Track)
    lpips: bool = True
    all_pictures: bool = False
    execution: Execution = field(default_factory=Execution)


def evaluate(
    dataset: str | Path | Dataset,
    method: Any,
    *,
    out: str | Path | None = None,
    scenes: int | None = None,
    name: str | None = None,
    corrupt: str | None = None,
    lpips: bool = True,
    device: str = "auto",
    workers: int = 1,
    disparity: str = "true",
    depth_model: str = DEPTH_MODEL,
) -> pd.DataFrame:
    """Score a method, or a list of them, and return a row for each image.

    A method is a name as `--method` takes it, a function, or an object with `prepare`. With `out`, the rows are
    also stored there for `bokehbench leaderboard`, and a second call does only what is missing.
    """
    track = choose_track(corrupt, disparity, depth_model)
    options = Options(scenes, name, track=track, lpips=lpips, execution=Execution(device, workers))
    dataset = dataset if isinstance(dataset, Dataset) else Dataset(dataset)
    entries = method_entries(method if isinstance(method, list | tuple) else [method], dataset)
    with tempfile.TemporaryDirectory() as scratch:
        runs = score(dataset, entries, Path(out or scratch), options)
        table = pd.concat([run.table().assign(dataset=run.record.dataset, method=run.record.method) for run in runs])
    columns = ["dataset", "method", *table.columns[:-2]]
    return table.loc[table.scene < dataset.first(scenes), columns].reset_index(drop=True)


def method_entries(methods: Sequence[Any], dataset: Dataset, weights: Sequence[Path] = ()) -> list[Entry]:
    """The name `all` stands for every row of the published board."""
    every = list(EVERY_ROW)
    if "all" in methods and not has_layers(dataset):
        log.info("%s has no true layers, so oracle is left out", dataset.manifest.name)
        every.remove("oracle")
    methods = [one for method in methods for one in (every if method == "all" else [method])]
    methods = [method for index, method in enumerate(methods) if method not in methods[:index]]
    registry.check_weights_are_used(weights, [method for method in methods if isinstance(method, str)])
    paths = tuple(path.absolute() for path in weights)
    return [Oracle() if method == "oracle" else MethodEntry(method, paths) for method in methods]


def score(dataset: Dataset, entries: Sequence[Entry], out: Path, options: Options) -> list[Run]:
    """Raises, once all else is scored and stored, if some image could not be."""
    try:
        with plain_torch():
            return _score(dataset, entries, out.absolute(), options)
    finally:
        close_methods()


def _score(dataset: Dataset, entries: Sequence[Entry], out: Path, options: Options) -> list[Run]:
    execution, scenes, track = options.execution.resolved(), dataset.first(options.scenes), options.track
    if out.exists() and not out.is_dir():
        raise BokehError(f"{out} is a file; give a folder for the results.")
    device = pick_device("cpu" if execution.scheduler else execution.device)
    for entry in entries:
        entry.start(device)
    owned = _share(dataset, scenes, execution)
    dataset.verify(owned)
    lpips = options.lpips and perceptual_network(device) is not None
    descriptions = _describe(dataset, entries, options, device)
    if execution.is_shared(len(owned)):
        try:
            cloudpickle.dumps(entries)
        except Exception as error:  # pickling runs the method's own code
            raise BokehError(f"workers cannot get this method ({describe(error)}); name it as file.py:attr.") from error
    runs = [_open_run(out, dataset, scenes, track.name, description) for description in descriptions]
    task = SceneTask(dataset, tuple(zip(entries, runs)), execution.device, track, lpips, options.all_pictures)
    if not any(entry.timed for entry in entries):
        task = replace(task, track=Track())  # pictures were made from the track's disparity, and need it no more
    todo = [scene for scene in owned if any(task.lacking(run, scene) for run in runs)]
    if not todo:
        log.info("%s: nothing left to score", out)
    if execution.is_shared(len(todo)):
        close_methods()
    task.track.get_ready(dataset, todo, execution)
    outcomes = list(execution.run(task, todo, "scenes"))
    for method in (run.record.method for run in runs):
        if cause := verdict([outcome.suspicions[method] for outcome in outcomes if method in outcome.suspicions]):
            log.warning("%s: scored as it is, but %s", method, cause)
    if failures := [failure for outcome in outcomes for failure in outcome.failures]:
        raise BokehError(_report(failures))
    return runs


def _share(dataset: Dataset, scenes: int, execution: Execution) -> list[int]:
    """The scenes that the same `--part` generates; but with more parts than shards, they are dealt out singly."""
    step = max((shard.stride for shard in dataset.manifest.shards), default=1)
    if math.ceil(len(dataset) / step) < execution.parts:
        step = 1
    return [scene for scene in range(scenes) if execution.owns(scene // step)]


def _describe(dataset: Dataset, entries: Sequence[Entry], options: Options, device: Any) -> list[Description]:
    if not entries:
        raise BokehError("nothing to score; give --method or --predictions.")
    if len(entries) > 1 and (options.name or options.card):
        raise BokehError("--name and --card describe one method; score the others in another command.")
    descriptions = [entry.describe(dataset, device) for entry in entries]
    if options.card:
        descriptions = [descriptions[0].with_card(options.card)]
    if options.name is not None:
        descriptions = [replace(descriptions[0], name=options.name)]
    names = [description.name for description in descriptions]
    for description in descriptions:
        if not description.name.strip() or len(description.name) > 200 or not description.name.isprintable():
            raise BokehError(f"{description.name[:50]!r}: give a name of 1 to 200 printable characters.")
        if names.count(description.name) > 1:
            raise BokehError(f"two methods are named '{description.name}'; score one of them apart, with --name.")
        if description.name in RESERVED and description.origin in ("code", "predictions"):
            raise BokehError(f"'{description.name}' is a built-in method's name; give yours another with --name.")
    return descriptions


def _open_run(out: Path, dataset: Dataset, scenes: int, track: str, description: Description) -> Run:
    weights = description.weight_hashes()
    record = RunRecord(
        dataset=dataset.manifest.name,
        dataset_id=dataset.manifest.dataset_id,
        scenes=scenes,
        lenses=dataset.manifest.lenses,
        track=track,
        method=description.name,
        origin=description.origin,
        card=description.card,
        weights=weights,
        fingerprint=files.digest(description.content, description.card.version, sorted(weights.values())),
        probe=description.probe.values,
        probe_spread=description.probe.spread,
        source=description.source,
        release=bokehbench.__version__,
        time=now(),
    )
    with files.locked(Run.under(out, record).folder.parent):
        while stored := stored_records(Run.under(out, record).folder):
            if all(one.is_same_method(record) for one in stored):
                asked = max(scenes, *(one.scenes for one in stored))
                record = record.model_copy(update={"scenes": asked, "probe": stored[0].probe})
                break
            record = record.model_copy(update={"fingerprint": files.digest(record.fingerprint)})
        record.save(Run.under(out, record).folder / RECORD)
    run = Run.under(out, record)
    if record.source and any(other.is_rival_of(record) for other in _neighbours(run)):
        log.warning("%s holds another method named '%s'; both stay, and --name tells them apart", out, record.method)
    return run


def _neighbours(run: Run) -> list[RunRecord]:
    """The records of the runs of the same name on the same board."""
    paths = run.folder.parent.glob(f"{files.slug(run.record.method)}-*")
    return [record for path in paths for record in stored_records(path.with_name(path.name.removesuffix(PACKED)))]


def _report(failures: list[Failure]) -> str:
    places = defaultdict(list)
    for failure in failures:
        places[failure.method, failure.reason].append(failure.where)
    lines = [f"{method}, {some(sorted(ids))}: {reason}" for (method, reason), ids in sorted(places.items())]
    more = [f"and {len(lines) - 5} more faults."] * (len(lines) > 5)
    return "\n".join([*lines[:5], *more, "The other rows are kept. Until a rerun finishes these, it is unranked."])
