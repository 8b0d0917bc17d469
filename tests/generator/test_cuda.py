"""The real Triton kernels, with no GPU: interpreted, compiled ahead of time, and launched on a pretend device."""

import os
import subprocess
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path

import pytest
import torch

pytest.importorskip("triton", reason="Triton comes with torch on Linux only")

import triton_build
from bokehbench import Aperture, Dataset, Lens
from bokehbench.base.devices import CPU
from bokehbench.generator import TrainingStream, backends, trace, trace_batch
from bokehbench.generator.layered.tracer import cuda as layer_kernels
from bokehbench.generator.layered.tracer import trace_with
from bokehbench.generator.maker import scene_maker
from bokehbench.generator.recipes import RECIPES, load_recipe
from bokehbench.generator.solid.tracer import cuda as mesh_kernels
from bokehbench.protocol.aperture import ROUND
from fake_gpu import FakeGpu, where
from helpers import LEVEL, LIGHTS, ROOT, TRACER_DB, layered, psnr, refused, run

CALL = """
import sys, torch
torch.save([call() for call in torch.load(sys.argv[1], weights_only=False)], sys.argv[1])
"""


def interpreted(*arguments):
    """Triton reads the variable when it is imported, so this takes a new process."""
    environment = os.environ | {"TRITON_INTERPRET": "1"}
    done = subprocess.run([sys.executable, *map(str, arguments)], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture
def trusted(monkeypatch):
    monkeypatch.setattr(backends, "triton_fault", lambda *_: "")


@pytest.mark.slow
def test_interpreted_layer_kernels_agree_with_reference_and_skip_clear_and_hidden_layers(tmp_path):
    jobs = [
        (layered(37, 70), Lens(6, 0.85), 14),
        (layered(70, 37, slanted=True, seed=5), Lens(14, 0.3, 3.5, Aperture(5, 10, 0.6)), 14),
    ]
    scenes = [layered(21, 40, slanted=bool(seed), seed=seed) for seed in range(3)]
    layers = torch.stack([torch.stack([layer.rgba for layer in scene.layers]) for scene in scenes])
    planes = torch.tensor([[layer.plane for layer in scene.layers] for scene in scenes])
    batch = layers, planes, [7, 0, 12], [0.8, 0.3, 0.1], [2.2, 1, 3], 14
    half_covered = torch.ones(1, 2, 4, 16, 128)
    half_covered[0, 0, 3, :, 64:] = 0
    tiles = layer_kernels.CudaLayers(half_covered, torch.tensor([[[0.5, 0, 0], [0.1, 0, 0]]]), torch.ones(1))
    calls = [partial(trace, *job, "cuda") for job in jobs]
    calls += [partial(trace_batch, *batch, backend="cuda"), partial(tiles.seen, torch.tensor([[10.0, 0, 1]]), ROUND)]
    torch.save(calls, tmp_path / "job.pt")
    interpreted("-c", CALL, tmp_path / "job.pt")
    *pictures, of_batch, seen = torch.load(tmp_path / "job.pt")
    twins = [*(trace(*job, "reference") for job in jobs), *trace_batch(*batch, backend="reference")]
    for picture, expected in zip([*pictures, *of_batch], twins, strict=True):
        assert psnr(picture, expected) > TRACER_DB
        assert (picture - expected).abs().max() <= LEVEL
    assert seen[0].tolist() == [[1, 1, 1, 1, 1, 0, 0, 0], [0, 0, 0, 1, 1, 1, 1, 1]]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("recipe", "least_db"),
    [
        ('base = "mini-solid"\nrays = 4\nscenes = 1\nsize = "40x60"', 45),
        ('base = "mini-solid"\nrays = 512\nscenes = 1\nblurs = [4]\nobjects = [3, 3]\nblades = 5\nsize = "64x36"', 55),
        ('base = "mini-lights"\nrays = 4\nsky_rays = 4\nlamp_points = 2\nrandom_apertures = true\nsize = "64x36"', 45),
        ('base = "mini-lights"\nrays = 4\nsky_rays = 4\nlamp_points = 2\nscenes = 1\nsize = "40x60"', 45),
    ],
    ids=["solid", "shaped, at the test set's views", "night and day", "tall night"],
)
def test_interpreted_mesh_kernels_make_the_cpus_set(tmp_path, recipe, least_db):
    (tmp_path / "set.toml").write_text(recipe)
    job = ("generate", tmp_path / "set.toml", "--device", "cpu", "--out")
    interpreted("-m", "bokehbench", *job, tmp_path / "cuda", "--backend", "cuda")
    run(*job, tmp_path / "cpu")
    theirs, ours = Dataset(tmp_path / "cuda"), Dataset(tmp_path / "cpu")
    assert theirs.manifest.dataset_id == ours.manifest.dataset_id
    for fast, plain in zip(theirs.pairs(), ours.pairs(), strict=True):
        assert min(psnr(fast[name], plain[name]) for name in ("image", "bokeh")) > least_db
        assert psnr(fast["image"], plain["bokeh"]) < 40
        for name in plain.keys() & {"disparity", "band", "highlights"}:
            assert (fast[name] != plain[name]).float().mean() < 0.002


@pytest.mark.slow
def test_gpu_benchmark_runs():
    output = interpreted(ROOT / "benchmarks/gpu.py", "--device", "cpu", "--trial", "--part", "layered")
    assert output.count("they agree to") == 2


@pytest.mark.slow
@pytest.mark.parametrize("capability", [80, 90])
def test_every_kernel_compiles_with_no_spills_and_reads_texels_as_vectors(tmp_path, monkeypatch, capability):
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    eight = scene_maker(RECIPES["mini"].changed(size=64, foregrounds=7, span=(0.3, 0.4))).draw(0).scene
    launches = triton_build.launches(lambda: mesh_kernels.trial(CPU))
    sides = {arguments[-2] for kernel, arguments in launches if kernel.__name__ == "draw"}
    assert sides == set(mesh_kernels.PATCH_SIDES)
    launches += triton_build.launches(lambda: layer_kernels.CudaTracer(eight, 2.2, CPU).trace(Lens(3, 0.5), 9))
    assert {kernel.__name__ for kernel, _ in launches} == {"draw", "shade", "add_views", "find_seen", "trace_kernel"}
    for kernel, arguments in launches:
        build = triton_build.compiled(kernel, arguments, capability)
        assert f".target sm_{capability}" in build.asm["ptx"]
        assert triton_build.spilled_bytes(build) == 0
        assert kernel.__name__ in ("draw", "find_seen") or "ld.global.v4" in build.asm["ptx"]


@pytest.mark.parametrize(("name", "index"), [("mini", 1), ("mini-solid", 0), (LIGHTS, 0), (LIGHTS, 1)])
def test_auto_traces_on_the_gpu_and_nothing_comes_back_to_the_host(trusted, name, index):
    maker = scene_maker(load_recipe(str(name)).changed(size=48, rays=4), "cuda:1")
    layout = maker.draw(index)
    pictures = []

    def work():
        gpu.read_back.clear()  # of trying the device
        traced = maker.kind.trace(maker.recipe, layout.scene, lenses, backend, False)
        pictures.extend([traced.image, *traced.truths, *traced.highlights])

    with FakeGpu() as gpu:
        backend = backends.choose_backend("auto", torch.device("cuda:1"), maker.kind.kernels)
        lenses = [replace(layout.meta.lenses[0], blur=0), *layout.meta.lenses]
        launches = triton_build.launches(work)
    arrays = [argument for _, arguments in launches for argument in arguments if isinstance(argument, torch.Tensor)]
    assert arrays
    assert {str(where(tensor)) for tensor in (*arrays, *pictures)} == {"cuda:1"}
    assert gpu.read_back == []


@pytest.mark.parametrize(("device", "held_on"), [("auto", "cpu"), ("cuda", "cuda:0")])
def test_stream_traces_on_the_gpu(trusted, device, held_on):
    stream = TrainingStream("mini-solid", lenses=2, scenes=1, size=32, augment=False, device=device)
    samples = []
    with FakeGpu():
        launches = triton_build.launches(lambda: samples.extend(stream))
    assert {str(where(arguments[0])) for _, arguments in launches} == {"cuda:0"}
    assert {str(where(value)) for sample in samples for value in sample.values()} == {held_on}


def test_gpu_that_draws_a_wrong_trial_picture_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setattr(mesh_kernels, "trial", lambda _: (torch.zeros(3), torch.full((3,), 0.01)))
    monkeypatch.setattr(backends, "triton_fault", backends.triton_fault.__wrapped__)
    with FakeGpu():
        assert "is not the CPU's" in refused("generate", "mini-solid", "--backend", "cuda", "--out", tmp_path)
    assert not list(Path(tmp_path).iterdir())


def counted(work):
    """Return the launches and the blocking uploads of `work` on a pretend GPU, and how often it reads values back."""
    with FakeGpu() as gpu:
        triton_build.launches(work)
    return len(gpu.launches), len(gpu.uploads), len(gpu.read_back)


@pytest.mark.parametrize("index", [0, 1], ids=["night", "day"])
def test_scene_with_lights_makes_the_host_wait_for_few_uploads(index):
    maker = scene_maker(load_recipe(str(LIGHTS)).changed(size=48, rays=4))
    layout = maker.draw(index)
    lenses = [Lens(0, 0), *layout.meta.lenses]
    assert len(layout.scene.lamps) * len(lenses) > 100
    backend = backends.Backend("cuda", torch.device("cuda:0"))
    _, uploads, _ = counted(lambda: list(maker.kind.trace(maker.recipe, layout.scene, lenses, backend, False).truths))
    assert uploads < 50


def test_further_lens_of_a_layered_scene_takes_few_launches():
    backend = backends.Backend("cuda", torch.device("cuda:0"))
    lenses = [Lens(3, 0.5), Lens(9, 0.1)]
    one, two = (counted(lambda n=n: list(trace_with(backend, layered(), lenses[:n], 50))) for n in (1, 2))
    assert 0 < two[0] - one[0] < 10
    assert two[1:] == (0, 0)


def test_batch_of_any_size_takes_the_same_few_launches(trusted):
    def work(scenes, count):
        layers = torch.ones(scenes, count, 4, 24, 40, device="cuda:1")
        planes = torch.zeros(scenes, count, 3, device="cuda:1")
        assert str(where(trace_batch(layers, planes, torch.full((scenes,), 5.0), 0.5))) == "cuda:1"

    small, large = counted(lambda: work(1, 2)), counted(lambda: work(9, 5))
    assert small == large
    assert large[0] < 30
    assert large[1:] == (0, 1)  # the one read is of the checks
