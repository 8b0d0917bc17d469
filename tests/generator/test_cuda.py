"""The real Triton kernels, with no GPU: interpreted, compiled ahead of time, and launched on a pretend device."""

import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
import torch

pytest.importorskip("triton", reason="Triton comes with torch on Linux only")

import triton_build
from bokehbench import Dataset, Lens
from bokehbench.base.devices import CPU
from bokehbench.generator import TrainingStream, backends, trace
from bokehbench.generator.layered.tracer import cuda as layer_kernels
from bokehbench.generator.maker import scene_maker
from bokehbench.generator.recipes import RECIPES, load_recipe
from bokehbench.generator.solid.tracer import cuda as mesh_kernels
from fake_gpu import FakeGpu, where
from helpers import LEVEL, LIGHTS, ROOT, TRACER_DB, layered, psnr, refused, run

TRACE = """
import sys, torch
function, jobs = torch.load(sys.argv[1], weights_only=False)
torch.save([function(*job) for job in jobs], sys.argv[1])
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
def test_interpreted_layer_kernel_agrees_with_reference(tmp_path):
    jobs = [(layered(37, 70), Lens(6, 0.85), 14), (layered(37, 70, slanted=True, seed=5), Lens(14, 0.3, 3.5), 14)]
    torch.save((trace, [(*job, "cuda") for job in jobs]), tmp_path / "job.pt")
    interpreted("-c", TRACE, tmp_path / "job.pt")
    for picture, job in zip(torch.load(tmp_path / "job.pt"), jobs, strict=True):
        expected = trace(*job, "reference")
        assert psnr(picture, expected) > TRACER_DB
        assert (picture - expected).abs().max() <= LEVEL


@pytest.mark.slow
@pytest.mark.parametrize(
    ("recipe", "least_db"),
    [
        ('base = "mini-solid"\nrays = 4\nscenes = 1', 45),
        ('base = "mini-solid"\nrays = 512\nscenes = 1\nblurs = [4]\nobjects = [3, 3]\nblades = 5', 55),
        ('base = "mini-lights"\nrays = 4\nsky_rays = 4\nlamp_points = 2\nrandom_apertures = true', 45),
    ],
    ids=["solid", "shaped, at the test set's views", "night and day"],
)
def test_interpreted_mesh_kernels_make_the_cpus_set(tmp_path, recipe, least_db):
    (tmp_path / "set.toml").write_text(f"{recipe}\nsize = 48")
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
    assert {kernel.__name__ for kernel, _ in launches} == {"draw", "shade", "add_views", "trace_kernel"}
    for kernel, arguments in launches:
        build = triton_build.compiled(kernel, arguments, capability)
        assert f".target sm_{capability}" in build.asm["ptx"]
        assert triton_build.spilled_bytes(build) == 0
        assert kernel.__name__ == "draw" or "ld.global.v4" in build.asm["ptx"]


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


def test_tiles_skip_clear_and_hidden_layers():
    through = torch.zeros(2, 16, 128)
    through[0, :, 64:] = 1
    seen = layer_kernels.visible_layers(through, torch.tensor([[0.5, 0, 0], [0.1, 0, 0]]), torch.full((2,), 10.0))
    assert seen[:, 0].int().tolist() == [[1, 1, 1, 1, 1, 0, 0, 0], [0, 0, 0, 1, 1, 1, 1, 1]]
