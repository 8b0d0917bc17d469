"""The half of `commands.py` that times the public functions. It runs on this release and on 0.4.0 or later.

Its arguments are names of cases. It prints a line of JSON for each figure.
"""

import json
import os
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

SEED = 4401  # No set uses it, and nothing was tuned on it.
SIZES = (256, 1024)
Figures = Iterator[tuple[str, float]]  # Each is what was timed, and its seconds.
CASES: dict[str, Callable[[], Figures]] = {}
ON_ONE_CORE: set[str] = set()


def case(name: str, on_one_core: bool = False) -> Callable[[Callable[[], Figures]], None]:
    def register(figures: Callable[[], Figures]) -> None:
        CASES[name] = figures
        if on_one_core:
            ON_ONE_CORE.add(name)

    return register


def seconds(work: Callable[[], object], within: float = 1.0) -> float:
    """Return the median seconds of as many calls as fit in `within` seconds, or of one."""
    times: list[float] = []
    while sum(times) < within:
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return statistics.median(times)


def at_each_size(label: str, work: Callable[[int], Callable[[], object]]) -> Figures:
    work(SIZES[0])()
    for size in SIZES:
        yield f"{label}, {size} px", seconds(work(size), within=size / 1024)


def core_seconds(work: Callable[[], object]) -> tuple[float, float]:
    """Return the CPU seconds of `work`, and those outside the kernels that trace views, which a GPU would run.

    The process has one thread for torch, so each kernel runs on the thread that calls it.
    """
    from bokehbench.generator.layered.tracer.cpu import CpuTracer
    from bokehbench.generator.solid.tracer.cpu import CpuRenderer

    inside = []

    def counted(kernel: Callable[..., Any]) -> Callable[..., Any]:
        def run(*arguments: Any, **options: Any) -> Any:
            started = time.thread_time()
            result = kernel(*arguments, **options)
            inside.append(time.thread_time() - started)
            return result

        return run

    with ExitStack() as patches:
        for owner, name in ((CpuTracer, "__init__"), (CpuTracer, "trace"), (CpuRenderer, "render")):
            patches.enter_context(patch.object(owner, name, counted(getattr(owner, name))))
        started = time.process_time()
        work()
        whole = time.process_time() - started
    assert inside, "no kernel was counted"
    return whole, whole - sum(inside)


def maker_of(recipe: str, **changes: Any) -> Any:
    from bokehbench.generator.maker import scene_maker
    from bokehbench.generator.recipes import RECIPES

    return scene_maker(RECIPES[recipe].changed(seed=SEED, **changes))


@cache
def sample_at(size: int) -> Any:
    """Return a scene with slanted layers. Its last lens has a blur of 40 for each 1024 px."""
    return maker_of("test-varying", size=size, rays=64, blurs=(40 * size / 1024,))(0)


@case("trace")
def _trace() -> Figures:
    from bokehbench import Lens
    from bokehbench.generator import Layer, Scene, trace

    def traced(layers: list[Any], blur: float) -> None:
        scene = Scene([Layer(layer.rgba, layer.disparity, layer.slope) for layer in layers])
        trace(scene, Lens(blur, layers[1].disparity))

    for recipe, planes in (("test-constant", "flat"), ("test-varying", "slanted")):
        for size, blur in ((256, 16), (1024, 16), (1024, 80)):
            scenes = [maker_of(recipe, size=size).draw(index).scene.layers for index in range(3)]
            traced(scenes[0], blur)  # compiles
            each = [seconds(partial(traced, layers, blur), within=size / 2000) for layers in scenes]
            yield f"`trace`, one lens, {planes} layers, {size} px, blur {blur}", statistics.mean(each)


@case("trace_batch")
def _trace_batch() -> Figures:
    import torch

    from bokehbench import generator

    for count, size in ((16, 256), (4, 1024)) if hasattr(generator, "trace_batch") else ():
        scenes = [maker_of("train", size=size).draw(index).scene.layers for index in range(count)]
        layers = torch.stack([torch.stack([layer.rgba for layer in scene]) for scene in scenes])
        planes = torch.tensor([[(layer.disparity, *layer.slope) for layer in scene] for scene in scenes])
        generator.trace_batch(layers[:1], planes[:1], 16.0, 0.5)
        work = partial(generator.trace_batch, layers, planes, 16.0, 0.5)
        yield f"`trace_batch`, {count} scenes of {size} px, blur 16", seconds(work)


@case("ops")
def _ops() -> Figures:
    import torch

    from bokehbench import ops

    def blurring(name: str, size: int) -> Callable[[], object]:
        sample = sample_at(size)
        lens = sample.lenses[-1]
        if name != "composite":
            return partial(getattr(ops, name), sample.image[None], lens.radius_px(sample.disparity)[None])
        planes = torch.stack([torch.cat([rgba[:3] * rgba[3], rgba[3:]]) for rgba in sample.layers()[::-1]])
        return partial(ops.composite, planes[None], lens.blur * torch.tensor([[0.1, 0.3, 0.6, 0.8]]))

    for name in ("scatter", "gather", "composite"):
        yield from at_each_size(f"`ops.{name}`", partial(blurring, name))


@case("get_method")
def _get_method() -> Figures:
    from bokehbench import get_method

    def rendering(method: Any, size: int) -> Callable[[], object]:
        sample = sample_at(size)
        return lambda: method.prepare(sample.image, sample.disparity)(sample.lenses[-1])

    for name in ("scatter", "parallax"):
        yield from at_each_size(f'`get_method("{name}")`, one picture', partial(rendering, get_method(name)))


@case("recover_highlights")
def _recover_highlights() -> Figures:
    from bokehbench import recover_highlights

    def recovering(size: int) -> Callable[[], object]:
        return partial(recover_highlights, (1.5 * sample_at(size).image).clamp(max=1))

    yield from at_each_size("`recover_highlights`", recovering)


@case("metrics.score")
def _score() -> Figures:
    from bokehbench import metrics

    def scoring(size: int) -> Callable[[], object]:
        sample = sample_at(size)
        return partial(metrics.score, sample.image, sample.bokeh(0), sample.band(0))

    yield from at_each_size("`metrics.score`", scoring)


@case("Dataset evaluate tables write_dataset")
def _datasets() -> Figures:
    import bokehbench
    from bokehbench.generator.generate import generate

    def write(dataset: Any) -> None:
        examples = (
            bokehbench.Example(scene.image, scene.disparity, scene.lenses, list(map(scene.bokeh, range(4))))
            for scene in dataset
        )
        with tempfile.TemporaryDirectory() as copy:
            bokehbench.write_dataset(copy, examples)

    for size in SIZES:
        with tempfile.TemporaryDirectory() as folder:
            data = Path(folder, "data")
            generate(maker_of("test-varying", size=size, scenes=2, rays=16, blurs=(10,)).recipe, data)
            dataset = bokehbench.Dataset(data)
            shown = f"8 images of {size} px"
            yield f"`Dataset.pairs`, {shown}", seconds(lambda data=data: list(bokehbench.Dataset(data).pairs()), 0.3)
            evaluate = partial(bokehbench.evaluate, dataset, lambda image, disparity, lens: image)
            if size == SIZES[0]:
                evaluate(out=f"{folder}/rows")
                yield "`tables`, one method", seconds(partial(bokehbench.tables, f"{folder}/rows"), 0.3)
            yield f"`evaluate` of a function, {shown}", seconds(evaluate, 0.3)
            if hasattr(bokehbench, "write_dataset"):
                yield f"`write_dataset`, {shown}", seconds(partial(write, dataset), 0.3)


def _scene_outside_kernels(recipe: str, label: str, indices: tuple[int, ...]) -> Figures:
    """Time a scene's work outside the kernels. It gets few views, which changes only the time inside them."""
    few = {"rays": 16} | ({"sky_rays": 16} if "lights" in recipe else {})
    maker_of(recipe, size=64, **few)(indices[0])  # compiles
    maker = maker_of(recipe, **few)
    _, outside = core_seconds(lambda: list(map(maker, indices)))
    yield f"`generate`, {label}: core-seconds outside the view kernels", outside / len(indices)


def _stream(recipe: str, lenses: int, scenes: int) -> Figures:
    from bokehbench.generator import TrainingStream

    list(TrainingStream(recipe, size=64, scenes=2, seed=SEED + 1, device="cpu"))  # compiles
    stream = TrainingStream(recipe, lenses=lenses, scenes=scenes, seed=SEED, device="cpu")
    counts = []
    whole, outside = core_seconds(lambda: counts.append(sum(1 for _ in stream)))
    label = f'`TrainingStream("{recipe}", lenses={lenses})`'
    yield f"{label}: core-seconds a sample", whole / counts[0]
    yield f"{label}: of those, outside the view kernels", outside / counts[0]


for _name, _figures in {
    "generate outside layered": partial(_scene_outside_kernels, "test-constant", "a layered scene", (0, 1)),
    "generate outside solid": partial(_scene_outside_kernels, "test-solid", "a solid scene", (0, 1)),
    "generate outside night": partial(_scene_outside_kernels, "test-lights", "a night scene", (0, 2, 4)),
    "generate outside day": partial(_scene_outside_kernels, "test-lights", "a day scene", (1,)),
    "stream train": partial(_stream, "train", 1, 32),
    "stream train-solid": partial(_stream, "train-solid", 16, 2),
    "stream train-lights": partial(_stream, "train-lights", 16, 4),
}.items():
    case(_name, on_one_core=True)(_figures)


if __name__ == "__main__":
    os.environ.setdefault("OMP_WAIT_POLICY", "passive")
    for _name in sys.argv[1:]:
        for _figure in CASES[_name]():
            print(json.dumps(_figure), flush=True)
