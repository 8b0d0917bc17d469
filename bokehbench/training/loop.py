"""The training loop: validation, atomic checkpoints, resume, a time budget, mixed precision and DDP."""

import math
import os
import time
from dataclasses import dataclass, replace
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import torch
from filelock import FileLock, Timeout
from torch import Tensor, distributed, nn

from bokehbench.base import files
from bokehbench.base.devices import CPU, hardware, pick_device
from bokehbench.base.progress import progress
from bokehbench.catalogue import networks
from bokehbench.errors import BokehError, log, nearest
from bokehbench.generator.recipes import RECIPES
from bokehbench.networks.layers import channels_last, keep_batch_norm_contiguous
from bokehbench.networks.task import Task
from bokehbench.networks.weights import Header, load_state, read_header, save_weights
from bokehbench.training.data import Batches, Loader, Scenes, default_workers, to_device
from bokehbench.training.optimiser import Optimiser
from bokehbench.training.report import write_report

_CHECKPOINT_SECONDS = 60
_LOG_ROWS, _VALIDATIONS = 100, 10


@dataclass(frozen=True)
class Run:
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
        self.eval()
        errors = torch.stack([self(batch)[1] for batch in batches])
        self.train()
        return round(float(-10 * errors.clamp(min=1e-10).log10().mean()), 3)


def train(run: Run) -> Header:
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
    device = pick_device(run.device)
    if int(os.environ.get("WORLD_SIZE", 1)) > 1:
        if device.type == "mps":
            if run.device != "auto":
                raise BokehError("MPS cannot train in several processes; drop torchrun, or give --device cpu.")
            log.warning("MPS cannot train in several processes, so the CPU is used")
            device = CPU
        if device.type == "cuda":
            device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
            torch.cuda.set_device(device)
        distributed.init_process_group("nccl" if device.type == "cuda" else "gloo")
    if run.workers is None:
        run = replace(run, workers=default_workers(device))
    lock = FileLock(run.out / ".lock", blocking=False)
    try:
        if not _rank():
            files.claim(run.out, f"training {run.network}")
            lock.acquire()
        return _train(run, device)
    except Timeout:
        raise BokehError(f"another run is training in {run.out}; wait for it, or give another --out.") from None
    finally:
        lock.release()
        if distributed.is_initialized():
            distributed.destroy_process_group()


def _rank() -> int:
    return distributed.get_rank() if distributed.is_initialized() else 0


def _uses_bfloat16(precision: str, device: torch.device) -> bool:
    if precision != "auto":
        return precision == "bfloat16"
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return device.type == "cpu" and torch.cpu._is_avx512_bf16_supported()


def _since(before: str | None, now: str, step: int) -> str:
    """A setting of the run, keeping what held before it was resumed."""
    if before is None:
        return now
    return before if before.endswith(now) else f"{before}; from step {step:,}: {now}"


def _start_from(path: Path, run: Run, model: nn.Module) -> str:
    """Load earlier weights, and say how they were trained."""
    header = read_header(path)
    if (header.network, header.preset) != (run.network, run.preset):
        raise BokehError(f"{path}: holds {header.preset} {header.network} weights, not {run.preset} {run.network}.")
    load_state(model, path)
    before = header.training
    text = f"{header.steps:,} steps in {before['cpu_seconds'] / 60:.0f} min of processor time, on {before['data']}"
    text += f": {before['command']}"
    return f"{before['start']}; then {text}" if before.get("start") else text


def _scenes(run: Run, names: str | tuple[str, ...], device: torch.device) -> tuple[list[Scenes], list[Scenes]]:
    """What to learn from, and what to validate on."""
    recipes = [RECIPES[name] for name in ([names] if isinstance(names, str) else names)]
    recipes = [recipe.changed(assets=run.assets) if "assets" in recipe.sources else recipe for recipe in recipes]
    if run.assets == "builtin":  # which asks for no download
        recipes = [recipe.changed(**dict.fromkeys(recipe.sources, "builtin")) for recipe in recipes]
    tracer = "cpu" if run.workers else str(device)
    folders = [run.data, *run.mix] if run.data else []
    training, validation = (
        [Scenes.from_shards(first, run.depth_model, str(device)), *map(Scenes.from_shards, more)] if first else []
        for first, more in ((run.data, run.mix), (run.validation, run.mix_validation))
    )
    for folder, part in zip(folders, training):
        if not validation and "(train split" in part.description:
            log.warning("%s has the whole train split, so validation may show pictures that training has seen", folder)
    return (
        training or [Scenes.on_the_fly(recipe.changed(split="fit"), tracer) for recipe in recipes],
        validation
        or [Scenes.on_the_fly(recipe.changed(split="validation", seed=recipe.seed + 1), tracer) for recipe in recipes],
    )


def _train(run: Run, device: torch.device) -> Header:
    network = networks()[run.network]
    make_task = resolve_name(network.task)
    task: Task = make_task(run.preset, {network.builds_on: run.weights} if run.weights else {})
    schedule = task.schedules[run.preset]
    schedule = replace(schedule, steps=run.steps or schedule.steps, batch=run.batch or schedule.batch)
    sources, held_out_sources = _scenes(run, schedule.recipe, device)
    training, validation = Scenes.mixed(sources), Scenes.mixed(held_out_sources)
    if task.needs_layers() and not all(part.get(0).meta.planes for part in (*sources, *held_out_sources)):
        raise BokehError(f"{run.network} learns from the true hidden layers; give it layered scenes.")
    torch.manual_seed(run.seed)
    model = channels_last(task.build().to(device))
    if device.type == "mps":
        keep_batch_norm_contiguous(model)
    optimiser, bfloat16 = Optimiser(model, schedule), _uses_bfloat16(run.precision, device)
    ranks = distributed.get_world_size() if distributed.is_initialized() else 1
    identity = {"data": training.description, "batch": schedule.batch * ranks, "seed": run.seed}
    identity["start"] = _start_from(run.start_from, run, model) if run.start_from else None
    facts: dict[str, Any] = {"log": [], "seconds": 0.0, "cpu_seconds": 0.0}
    checkpoint, first = run.out / "checkpoint.safetensors", 0
    if checkpoint.exists():
        saved = read_header(checkpoint)
        if saved.preset != run.preset or any(saved.training.get(key) != value for key, value in identity.items()):
            raise BokehError(
                f"{run.out} holds a run with another preset, data, batch, seed or --start-from; give another --out."
            )
        optimiser.restore(load_state(model, checkpoint))
        facts, first = saved.training, saved.steps
        log.info("going on from step %d", first)
    source = f"--data {run.data.name}" if run.data else f"--assets {Path(run.assets).name}"
    source += "".join(f" --mix {folder.name}" for folder in run.mix)
    source += f" --validation {run.validation.name}" if run.validation else ""
    source += "".join(f" --mix-validation {folder.name}" for folder in run.mix_validation)
    if run.depth_model:
        source += f" --depth-model {Path(run.depth_model).name if Path(run.depth_model).is_dir() else run.depth_model}"
    source += f" --start-from {run.start_from.name}" if run.start_from else ""
    settings = {
        "command": f"bokehbench train {run.network} --preset {run.preset} {source} --steps {schedule.steps} "
        f"--batch {schedule.batch} --seed {run.seed}",
        "hardware": hardware(device) + f", {ranks} processes" * (ranks > 1),
        "precision": "bfloat16" if bfloat16 else "float32",
    }
    facts |= identity | {"validation": validation.description}
    facts |= {key: _since(facts.get(key), value, first) for key, value in settings.items()}

    objective = _Objective(task, model, device, bfloat16)
    shared = nn.parallel.DistributedDataParallel(objective, find_unused_parameters=True) if ranks > 1 else objective
    held_out = [Batches(task, validation, schedule.batch, 0)[n] for n in range(run.validation_batches * (not _rank()))]
    batches = Batches(task, training, schedule.batch, run.seed, _rank())
    steps = range(first, schedule.steps)
    loader = Loader(batches, steps, schedule.steps_per_draw, run.workers or 0)
    started = saved_at = time.monotonic()
    processor, losses, done = time.process_time(), [], first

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
        late = torch.tensor(float(time.monotonic() - started > 60 * run.minutes), device=device)
        if ranks > 1:
            distributed.all_reduce(late)
        last, every = bool(late) or done == schedule.steps, max(1, schedule.steps // _LOG_ROWS)
        if not _rank() and (last or done % every == 0):
            score = objective.validate(held_out) if last or done % (every * _LOG_ROWS // _VALIDATIONS) == 0 else None
            facts["log"].append([done, round(sum(losses) / len(losses), 6), score])
            losses.clear()
            if score is not None:
                log.info("step %d: loss %.5f, validation %.2f dB", *facts["log"][-1])
        if not _rank() and (last or time.monotonic() - saved_at > _CHECKPOINT_SECONDS):
            save_weights(checkpoint, header(), model, optimiser.state())
            saved_at = time.monotonic()
        if last:
            break
    final = header()
    if not _rank():
        save_weights(run.out / f"{run.network}.safetensors", final, model)
        write_report(run.out, final, sum(p.numel() for p in model.parameters()), task.differences)
    return final
