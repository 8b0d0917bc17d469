"""The training loop: validation, atomic checkpoints, resume, a time budget, mixed precision and DDP."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import torch
from filelock import FileLock, Timeout
from torch import Tensor, nn

from bokehbench.base.devices import hardware
from bokehbench.base.folders import claim
from bokehbench.base.hashes import sha256
from bokehbench.base.progress import progress
from bokehbench.errors import BokehError, log, nearest
from bokehbench.generator.recipe_keys import BaseRecipe
from bokehbench.generator.recipes import RECIPES
from bokehbench.methods.catalogue import networks, shipped_weights
from bokehbench.metrics import psnr
from bokehbench.networks.layers import channels_last, keep_batch_norm_contiguous
from bokehbench.networks.task import Schedule, Task
from bokehbench.networks.weights import Header, load_state, read_header, save_weights
from bokehbench.training import ranks
from bokehbench.training.data import Batches, Lanes, Loader, default_workers, to_device
from bokehbench.training.optimiser import Optimiser
from bokehbench.training.report import write_report
from bokehbench.training.sources import OnTheFly, Shards, Source, description_of, validation_text

_CHECKPOINT_SECONDS = 60
_LOG_ROWS, _VALIDATIONS = 100, 10


@dataclass(frozen=True)
class Job:
    network: str
    out: Path
    preset: str = "compact"
    data: Path | None = None
    validation: Path | None = None
    assets: str = "photos"
    steps: int | None = None
    batch: int | None = None
    minutes: float = math.inf
    seed: int = 0
    device: str = "auto"
    precision: str = "auto"
    workers: int | None = None  # that make batches; by default several on a GPU, which would wait for one
    validation_batches: int = 24
    weights: Path | None = None  # of the network that this one builds on
    start_from: Path | None = None
    mix: tuple[Path, ...] = ()  # more `data`
    mix_validation: tuple[Path, ...] = ()
    depth_model: str | None = None  # whose maps the scenes of `data` and `validation` get too


class _Objective(nn.Module):
    """The loss as a module's forward pass, which is what DDP synchronises."""

    def __init__(self, task: Task, model: nn.Module, device: torch.device, bfloat16: bool) -> None:
        super().__init__()
        self.task, self.model, self.device, self.mixed = task, model, device, bfloat16

    def forward(self, batch: Any) -> tuple[Tensor, Tensor]:
        with torch.autocast(self.device.type, torch.bfloat16, enabled=self.mixed and self.training):
            return self.task.loss(self.model, to_device(batch, self.device))

    @torch.no_grad()
    def validate(self, batches: list[Any]) -> float:
        """Return the mean PSNR of every rank's batches."""
        ranks.share_buffers(self.model)
        self.eval()
        totals = torch.zeros(2, device=self.device)
        for batch in batches:
            totals[0] += psnr.finish(float(self(batch)[1]))
            totals[1] += 1
        self.train()
        decibels, count = ranks.summed(totals).tolist()
        return round(decibels / count, 3)


def train(run: Job) -> Header:
    """Train until the schedule or the time budget ends. A rerun goes on from the checkpoint in `run.out`."""
    if run.network not in networks():
        raise BokehError(f"unknown network '{run.network}'; {nearest(run.network, networks())}")
    if run.weights and not networks()[run.network].builds_on:
        raise BokehError(f"{run.network} builds on no --weights; resume a run by its --out, or give --start-from.")
    if (run.mix and not run.data) or (run.mix_validation and not run.validation):
        raise BokehError("--mix adds to --data, and --mix-validation to --validation; give the first set there.")
    if run.depth_model and not (run.data and networks()[run.network].learns_from_estimates):
        takers = " and ".join(name for name, network in networks().items() if network.learns_from_estimates)
        raise BokehError(f"--depth-model adds maps to the scenes of --data, for {takers}; give those, or drop it.")
    device = ranks.join(run.device)
    if run.workers is None:
        run = replace(run, workers=default_workers(device))
    lock = FileLock(run.out / ".lock", blocking=False)
    try:
        if not ranks.rank():
            claim(run.out, f"training {run.network}")
            lock.acquire()
        return _train(run, device)
    except Timeout:
        raise BokehError(f"another run is training in {run.out}; wait for it, or give another --out.") from None
    finally:
        lock.release()
        ranks.leave()


def _uses_bfloat16(precision: str, device: torch.device) -> bool:
    if precision != "auto":
        return precision == "bfloat16"
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return device.type == "cpu" and torch.cpu._is_avx512_bf16_supported()


def _since(before: str | None, now: str, step: int) -> str:
    """Describe a setting of the run, together with what it was before the run was resumed."""
    if before is None:
        return now
    return before if before.endswith(now) else f"{before}; from step {step:,}: {now}"


def _start_from(path: Path, run: Job, model: nn.Module) -> str:
    """Load earlier weights, and say how they were trained."""
    header = read_header(path)
    if (header.network, header.preset) != (run.network, run.preset):
        raise BokehError(f"{path}: holds {header.preset} {header.network} weights, not {run.preset} {run.network}.")
    load_state(model, path)
    before = header.training
    text = f"{header.steps:,} steps in {before['cpu_seconds'] / 60:.0f} min of processor time, on {before['data']}"
    text += f": {before['command']}"
    return f"{before['start']}; then {text}" if before.get("start") else text


def _recipes(run: Job, schedule: Schedule) -> list[BaseRecipe]:
    recipes = []
    for name in [schedule.recipe] if isinstance(schedule.recipe, str) else schedule.recipe:
        recipe = RECIPES[name]
        # Built-in pictures ask for no download, so the meshes are then built in too.
        keys = [key for key in recipe.sources if key == "assets" or run.assets == "builtin"]
        recipes.append(recipe.changed(**dict.fromkeys(keys, run.assets)))
    return recipes


def _sources(run: Job, task: Task, schedule: Schedule, device: torch.device) -> tuple[list[Source], list[Source]]:
    """Return the sources to learn from, and those to validate on."""

    def stored(first: Path, more: Sequence[Path]) -> list[Source]:
        return [Shards.open(first, run.depth_model, str(device)), *map(Shards.open, more)]

    def traced(split: str, seed_step: int) -> list[Source]:
        tracer = str(device) if device.type == "cuda" else "cpu"
        recipes = [recipe.changed(split=split, seed=recipe.seed + seed_step) for recipe in _recipes(run, schedule)]
        return [OnTheFly.of(recipe, tracer, task.lenses_together) for recipe in recipes]

    training = stored(run.data, run.mix) if run.data else traced("fit", 0)
    validation = stored(run.validation, run.mix_validation) if run.validation else traced("validation", 1)
    if task.needs_layers() and not all(source.has_layers for source in (*training, *validation)):
        raise BokehError(f"{run.network} learns from the true hidden layers; give it layered scenes.")
    return training, validation


def _command(run: Job, schedule: Schedule) -> str:
    """Return the command for the model card. It holds no path of the machine."""
    words = ["bokehbench", "train", run.network, "--preset", run.preset]
    given = {
        "data": [run.data],
        "assets": [None if run.data else run.assets],
        "mix": run.mix,
        "validation": [run.validation],
        "mix-validation": run.mix_validation,
        "depth-model": [run.depth_model],
        "weights": [run.weights],
        "start-from": [run.start_from],
    }
    for option, values in given.items():
        for value in filter(None, values):  # type: ignore[call-overload]
            is_hub_name = option == "depth-model" and not Path(value).is_dir()
            words += [f"--{option}", value if is_hub_name else Path(value).name]
    return " ".join([*words, f"--steps {schedule.steps} --batch {schedule.batch} --seed {run.seed}"])


def _built_on(run: Job) -> str | None:
    """Return the network whose outputs this one learns from, and the hash of its weights."""
    other = networks()[run.network].builds_on
    if not other:
        return None
    return f"{other} with SHA-256 {sha256(run.weights or shipped_weights(other))[:16]}"


def _check_same_run(run: Job, saved: Header, identity: dict[str, Any]) -> None:
    options = {"data": "--data", "batch": "--batch", "seed": "--seed", "start": "--start-from", "built_on": "--weights"}
    # Release 0.3.0 did not store what a run was built on.
    stored = {"built_on": identity["built_on"]} | saved.training
    changed = [option for key, option in options.items() if stored.get(key) != identity[key]]
    if saved.preset != run.preset:
        changed.append("--preset")
    if changed:
        raise BokehError(f"{run.out} holds a run with other {' and '.join(changed)}; give another --out.")


def _lanes(run: Job, sources: Sequence[Source], facts: dict[str, Any], step: int) -> Lanes | None:
    """Return this rank's streams.

    With another number of loaders than its checkpoint had, a run goes on with unseen scenes.
    """
    streams = [source for source in sources if isinstance(source, OnTheFly)]
    if not streams:
        return None
    fresh = [[0] * max(1, run.workers or 0)] * ranks.count()
    if [len(own) for own in facts.get("lanes_read", [])] != [len(own) for own in fresh]:
        facts |= {"first_scene": Lanes.first_scene_for(run.seed, step), "lanes_read": fresh}
    return Lanes(streams, facts["first_scene"], ranks.rank(), ranks.count(), list(facts["lanes_read"][ranks.rank()]))


def _train(run: Job, device: torch.device) -> Header:
    network = networks()[run.network]
    task: Task = resolve_name(network.task)(run.preset, {network.builds_on: run.weights} if run.weights else {})
    if run.preset not in task.schedules:
        raise BokehError(f"{run.network} has no preset '{run.preset}'; {nearest(run.preset, task.schedules)}")
    schedule = task.schedules[run.preset]
    schedule = replace(schedule, steps=run.steps or schedule.steps, batch=run.batch or schedule.batch)
    training, validation = _sources(run, task, schedule, device)
    validated_on = validation_text(training, validation)
    torch.manual_seed(run.seed)
    model = channels_last(task.build().to(device))
    if device.type == "mps":
        keep_batch_norm_contiguous(model)
    optimiser = Optimiser(model, schedule)
    identity = {
        "data": description_of(training),
        "batch": schedule.batch * ranks.count(),
        "seed": run.seed,
        "start": _start_from(run.start_from, run, model) if run.start_from else None,
        "built_on": _built_on(run),
    }
    facts: dict[str, Any] = {"log": [], "seconds": 0.0, "cpu_seconds": 0.0}
    checkpoint = run.out / "checkpoint.safetensors"
    first = 0
    if checkpoint.exists():
        saved = read_header(checkpoint)
        _check_same_run(run, saved, identity)
        optimiser.restore(load_state(model, checkpoint))
        facts = saved.training
        first = saved.steps
        log.info("going on from step %d", first)
    bfloat16 = _uses_bfloat16(run.precision, device)
    settings = {
        "command": _command(run, schedule),
        "hardware": f"{hardware(device)}, {ranks.count()} processes" if ranks.count() > 1 else hardware(device),
        "precision": "bfloat16" if bfloat16 else "float32",
    }
    facts |= identity | {"validation": validated_on}
    facts |= {key: _since(facts.get(key), value, first) for key, value in settings.items()}

    objective = _Objective(task, model, device, bfloat16)
    shared: nn.Module = objective
    if ranks.count() > 1:
        shared = nn.parallel.DistributedDataParallel(objective, find_unused_parameters=True)
    # The ranks share these out. One rank alone would keep the others waiting for longer than NCCL allows.
    own_numbers = range(ranks.rank(), run.validation_batches, ranks.count())
    held_out = [Batches(task, validation, schedule.batch, 0)[number][0] for number in own_numbers]
    lanes = _lanes(run, training, facts, first)
    batches = Batches(task, training, schedule.batch * schedule.steps_per_draw, run.seed, ranks.rank(), lanes)
    steps = range(first, schedule.steps)
    loader = Loader(batches, steps, schedule.steps_per_draw, run.workers or 0, bool(lanes) and device.type == "cuda")
    started = saved_at = time.monotonic()
    processor = time.process_time()
    losses = []
    done = first
    every = max(1, schedule.steps // _LOG_ROWS)

    def header() -> Header:
        busy = time.process_time() - processor + loader.worker_seconds
        spent = {"seconds": time.monotonic() - started, "cpu_seconds": busy}
        totals = {key: round(facts[key] + value, 1) for key, value in spent.items()}
        return Header(network=run.network, preset=run.preset, steps=done, training=facts | totals)

    for batch in progress(iter(loader), len(steps), run.network):
        loss, _ = shared(batch)
        loss.backward()
        losses.append(float(loss.detach()))
        if not math.isfinite(losses[-1]):
            raise BokehError(f"the loss is {losses[-1]} at step {done}; rerun with --precision float32.")
        optimiser.step(done)
        done += 1
        is_late = time.monotonic() - started > 60 * run.minutes
        reports = ranks.gathered([is_late, *loader.read], device)
        if lanes:
            facts["lanes_read"] = [read for _, *read in reports]
        last = done == schedule.steps or any(late for late, *_ in reports)
        if last or done % every == 0:
            score = objective.validate(held_out) if last or done % (every * _LOG_ROWS // _VALIDATIONS) == 0 else None
            facts["log"].append([done, round(sum(losses) / len(losses), 6), score])
            losses.clear()
            if score is not None and not ranks.rank():
                log.info("step %d: loss %.5f, validation %.2f dB", *facts["log"][-1])
        if not ranks.rank() and (last or time.monotonic() - saved_at > _CHECKPOINT_SECONDS):
            save_weights(checkpoint, header(), model, optimiser.state())
            saved_at = time.monotonic()
        if last:
            break
    final = header()
    if not ranks.rank():
        save_weights(run.out / f"{run.network}.safetensors", final, model)
        write_report(run.out, final, sum(p.numel() for p in model.parameters()), task.differences)
    return final
