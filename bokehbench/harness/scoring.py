"""Scoring methods on a dataset: only the rows that are missing, saved as they come."""

import math
import tempfile
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
import pandas as pd

from bokehbench.base import files
from bokehbench.base.devices import pick_device
from bokehbench.base.parallel import Execution
from bokehbench.base.switches import plain_torch
from bokehbench.errors import BokehError, check_type, describe, log, memory_named, some
from bokehbench.formats.example_sets import HeldDataset, as_dataset
from bokehbench.formats.examples import Example
from bokehbench.formats.gaps import verdict
from bokehbench.formats.results import HeldRun, Run
from bokehbench.formats.shards import Dataset
from bokehbench.harness.clip_task import ClipTask
from bokehbench.harness.cost import scoring_cost
from bokehbench.harness.entries import Entry
from bokehbench.harness.examination import Examination
from bokehbench.harness.inputs import Feed, choose_track
from bokehbench.harness.kept_objects import keep_object
from bokehbench.harness.method_entry import MethodEntry
from bokehbench.harness.oracle import Oracle, why_not
from bokehbench.harness.revisions import Candidate, Findings
from bokehbench.harness.running import close_methods
from bokehbench.harness.scene_task import SceneTask
from bokehbench.harness.sources import remember
from bokehbench.harness.work import Failure, needs_map
from bokehbench.methods import registry
from bokehbench.methods.catalogue import DEPTH_MODEL, EVERY_ROW, RUNNABLE
from bokehbench.methods.names import MethodName
from bokehbench.protocol.measures import Column
from bokehbench.protocol.reading import Reading
from bokehbench.protocol.regions import regions_with


@dataclass(frozen=True)
class Options:
    scenes: int | None = None
    names: Sequence[str] = ()  # of the rows, in the order of the methods
    card: Path | None = None
    feed: Feed = field(default_factory=Feed)
    lpips: bool = True
    all_pictures: bool = False
    execution: Execution = field(default_factory=Execution)
    metrics: Sequence[Any] = ()  # beyond the usual ones
    seed: int = 0
    timeout: float | None = None


class Scored(NamedTuple):
    runs: list[Run]
    columns: list[Column]  # that were asked for
    scenes: int

    def table(self) -> pd.DataFrame:
        """Return a row for each image."""
        parts = [
            run.table(self.columns).assign(dataset=run.record.dataset, method=run.record.method) for run in self.runs
        ]
        table = pd.concat(parts)
        columns = ["dataset", "method", *table.columns.drop(["dataset", "method"])]
        return table.loc[table.scene < self.scenes, columns].reset_index(drop=True)


def evaluate(
    dataset: str | Path | Dataset | Iterable[Example],
    method: Any,
    *,
    out: str | Path | None = None,
    scenes: int | None = None,
    name: str | None = None,
    corrupt: str | None = None,
    lpips: bool = True,
    device: str = "auto",
    workers: int = 1,
    disparity: str | Path = "true",
    depth_model: str = DEPTH_MODEL,
    metrics: Any = (),
    size: int | None = None,
    photo_only: bool = False,
    depth: bool = False,
    invert: bool = False,
    as_disparity: bool = False,
    seed: int = 0,
    timeout: float | None = None,
    input: str = "sharp",
) -> pd.DataFrame:
    """Score methods on a dataset, and return a row for each image.

    Args:
        dataset: A dataset or its folder, or any iterable of `Example` objects.
        method: A name as `--method` takes it, a function `(image, disparity, lens)`, or an object with `prepare`.
            It may also be a list of methods, or a dictionary from the rows' names to methods.
        out: A results folder for `bokehbench leaderboard`. A second call then does only what is missing. Without it,
            the rows stay in memory.
        metrics: More metrics. Each is a name as `--metric` takes it, or a function `(prediction, truth)`.
        scenes: Use only this many scenes from the start of the dataset.
        name: The name of the method's row.
        lpips: Whether to compute LPIPS, which is the slowest metric.
        device: The torch device on which methods and metrics run. By default it is a GPU if there is one.
        workers: The number of processes that share the work.
        seed: The seed of the random numbers that a method draws.
        timeout: The seconds after which one call of a method is stopped.
        disparity: The maps that methods get: "true", "estimated" by a depth model, "none", or a folder of your own.
        corrupt: A fault to add to the true maps, such as "blur:2" or "flicker:0.02".
        depth_model: The depth model's name on the Hugging Face hub, or its folder.
        photo_only: Whether your own maps enter the photo-only track, on which they are not fitted to the true ones.
        depth: Whether your maps or your depth model give distances.
        invert: Whether they give relative depth, with near at 0.
        as_disparity: Whether they give disparity, whatever their names or ranges suggest.
        size: The length in px to which the long side of every picture is shrunk.
        input: "sharp", or "blurred" for the refocusing track.

    Returns:
        A table with the dataset, the method, the scene, the lens, each score and the seconds that it took.

    Example:
        >>> import torch
        >>> from bokehbench import Lens
        >>> grey = torch.full((3, 16, 16), 0.2)
        >>> scenes = [Example(grey, torch.zeros(16, 16), Lens(4, 1), grey)]
        >>> rows = evaluate(scenes, {"same": lambda image, disparity, lens: image}, lpips=False)
        >>> rows[["method", "psnr"]].to_numpy().tolist()
        [['same', 100.0]]
    """
    for key, value in {"workers": workers, "seed": seed, "size": size}.items():
        check_type(key, value, Integral | None, "a whole number")
    for key, text in {"name": name, "corrupt": corrupt}.items():
        check_type(key, text, str | None, "text")
    check_type("out", out, str | PathLike | None, "a path")
    names = [] if name is None else [name]
    if isinstance(method, Mapping):
        if names or not all(isinstance(key, str) for key in method):
            raise BokehError("a dictionary's keys name the rows; give each as text, and leave out `name`.")
        names, method = list(method), list(method.values())
    reading = Reading(depth=depth, invert=invert, as_disparity=as_disparity)
    options = Options(
        scenes=scenes,
        names=names,
        feed=choose_track(corrupt, disparity, depth_model, size, photo_only, reading, input),
        lpips=lpips,
        execution=Execution(device, workers),
        metrics=_listed(metrics),
        seed=seed,
        timeout=timeout,
    )
    dataset = as_dataset(dataset)
    entries = method_entries(_listed(method), dataset, options, is_stored=bool(out))
    with ExitStack() as stack:
        if options.feed.source and isinstance(dataset, HeldDataset) and not out:
            scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            options = replace(options, feed=replace(options.feed, cache=scratch))
        scored = score(dataset, entries, Path(out) if out else None, options)
    for run in scored.runs:
        if suspicion := verdict(run.scenes()):
            log.warning("%s: %s", run.record.method, suspicion.cause)
    return scored.table()


def _listed(things: Any) -> Sequence[Any]:
    return things if isinstance(things, list | tuple) else [things]


def method_entries(
    methods: Sequence[Any], dataset: Dataset, options: Options, weights: Sequence[Path] = (), is_stored: bool = True
) -> list[Entry]:
    """Make an entry of each name or object. The name `all` stands for every row of the published board."""
    every = EVERY_ROW
    if "all" in methods and (reason := why_not(dataset, options.feed.on(dataset))):
        log.info("%s, so oracle is left out", reason)
        every = RUNNABLE
    methods = [row for method in methods for row in (every if method == "all" else [method])]
    if len(options.names) != len(methods):
        methods = [method for index, method in enumerate(methods) if method not in methods[:index]]
    methods = [MethodName.parse(method) if isinstance(method, str) else method for method in methods]
    names = [method for method in methods if isinstance(method, MethodName)]
    paths = tuple(path.absolute() for path in registry.weights_for(names, weights))
    return [
        Oracle()
        if isinstance(method, MethodName) and method.is_oracle
        else MethodEntry(method, paths, options.seed, options.timeout, is_stored)
        for method in methods
    ]


def score(dataset: Dataset, entries: Sequence[Entry], out: Path | None, options: Options) -> Scored:
    """Score what `out` lacks. Without `out`, the rows stay in memory.

    If some image could not be scored, it raises once all else is scored and stored.
    """
    if not entries:
        raise BokehError("nothing to score; give --method or --predictions.")
    if len(options.names) not in (0, len(entries)):
        raise BokehError("--name is for one method; score the others in another command.")
    if out and out.exists() and not out.is_dir():
        raise BokehError(f"{out} is a file; give a folder for the results.")
    options = replace(options, feed=options.feed.on(dataset), execution=options.execution.resolved())
    try:
        with plain_torch(), memory_named("--workers or --size"):
            return _score(dataset, entries, out and out.absolute(), options)
    finally:
        close_methods()


def _score(dataset: Dataset, entries: Sequence[Entry], out: Path | None, options: Options) -> Scored:
    execution, feed = options.execution, options.feed
    scenes = dataset.first(options.scenes)
    owned = _share(dataset, scenes, execution)
    if dataset.manifest.dataset_id != dataset.manifest.final_id:
        raise dataset.broken("its import is not finished")
    is_users = any(isinstance(entry, MethodEntry) and entry.is_users for entry in entries)
    stays_here = not execution.scheduler and (len(owned) < 2 or (execution.workers is None and is_users))
    trying = replace(execution, workers=1) if stays_here else execution
    if trying.device == "cpu" and not trying.scheduler:  # they load while the shards are checked
        for entry in entries:
            entry.start(pick_device("cpu"))
    dataset.verify(owned)
    feed.check(dataset, owned)
    if execution.is_shared(len(owned)):
        _check_workers_can_get(entries, options.metrics)
    examination = Examination(
        dataset=dataset,
        feed=feed,
        entries=entries,
        names=options.names or [None] * len(entries),
        card=options.card,
        metrics=options.metrics,
        lpips=options.lpips,
        scenes=scenes,
        out=out,
        device=execution.device,
    )
    metrics, columns, candidates, findings, left_out = trying.check(examination)
    _note_left_out(dataset, left_out, is_everyone=not candidates)
    if any(candidate.entry.timed and candidate.record.card.needs_disparity for candidate in candidates):
        feed.check_maps(dataset, owned, execution)
    runs = [_opened(*pair, trying) if out else HeldRun(Path(), pair[0].record) for pair in zip(candidates, findings)]
    pairs = tuple((candidate.entry, run) for candidate, run in zip(candidates, runs))
    regions = tuple(regions_with(dataset.manifest.regions))
    pictures = options.all_pictures if out else None
    kind = ClipTask if dataset.manifest.frames else SceneTask
    task = kind(dataset, pairs, execution.device, feed, tuple(metrics), regions, pictures)
    lacking = [(scene, pair) for scene in owned for pair in pairs if task.lacking(pair[1], scene)]
    if todo := sorted({scene for scene, _ in lacking}):
        if len(due := dict.fromkeys(run.record.method for _, (_, run) in lacking)) < len(runs):
            log.info("scoring only %s, since the other methods are scored already", ", ".join(due))
        has_video = any(run.record.card.video for run in runs)
        cost = scoring_cost(feed.sample(dataset, todo[0]), len(pairs), metrics, is_users, has_video)
        shared = execution.sized(len(todo), cost)
        if shared.is_shared(len(todo)):
            close_methods()
        feed.get_ready(dataset, sorted({scene for scene, pair in lacking if needs_map(*pair)}), execution)
        _score_scenes(replace(task, device=shared.device), todo, shared)
    else:
        log.info("%s: nothing left to score", out)
    return Scored(runs, columns, scenes)


def _score_scenes(task: SceneTask, scenes: Sequence[int], execution: Execution) -> None:
    runs = [run for _, run in task.entries]
    failures = []
    for outcome in execution.run(task, scenes, "clips" if task.dataset.manifest.frames else "scenes"):
        failures += outcome.failures
        for number, rows in outcome.rows.items():
            if isinstance(runs[number], HeldRun):  # a worker has added them only to its own copy
                runs[number].add(rows)
    if not isinstance(runs[0], HeldRun):
        files.sweep_partials(runs[0].folder.parent)
    if failures:
        raise BokehError(_report(failures))


def _check_workers_can_get(*things: object) -> None:
    try:
        cloudpickle.dumps(things)
    except Exception as error:  # pickling runs the method's own code
        raise BokehError(f"workers cannot get this method ({describe(error)}); name it as file.py:attr.") from error


def _opened(candidate: Candidate, findings: Findings, execution: Execution) -> Run:
    while (run := candidate.open(findings)) is None:
        findings = execution.check(lambda: candidate.compare(pick_device(execution.device)))
    remember(candidate.entry, candidate.record, candidate.dataset, candidate.out)
    keep_object(candidate.entry, run.record)
    return run


def _note_left_out(dataset: Dataset, names: Sequence[str], is_everyone: bool) -> None:
    """A method is never given an aperture shape that it would ignore."""
    note = f"{', '.join(names)}: left out, since the apertures of {dataset.manifest.name} are not round. "
    note += "A method that follows `lens.aperture` says `apertures = true` in its card."
    if is_everyone:
        raise BokehError(note)
    if names:
        log.warning("%s", note)


def _share(dataset: Dataset, scenes: int, execution: Execution) -> list[int]:
    """Return the scenes that the same `--part` generates. With more parts than shards, they are dealt out singly."""
    step = max((shard.stride for shard in dataset.manifest.shards), default=1)
    if math.ceil(len(dataset) / step) < execution.parts:
        step = 1
    return [scene for scene in range(scenes) if execution.owns(scene // step)]


def _report(failures: list[Failure]) -> str:
    places = defaultdict(list)
    for failure in failures:
        places[failure.method, failure.reason].append(failure.where)
    lines = [f"{method}, {some(sorted(ids))}: {reason}" for (method, reason), ids in sorted(places.items())]
    if len(lines) > 5:
        lines[5:] = [f"and {len(lines) - 5} more faults."]
    return "\n".join([*lines, "The other rows are kept. Until a rerun finishes these, it is unranked."])
