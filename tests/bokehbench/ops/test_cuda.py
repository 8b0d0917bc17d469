"""The blurs' Triton kernels, with no GPU: interpreted, compiled ahead of time, and launched on a pretend device."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

pytest.importorskip("triton", reason="Triton comes with torch on Linux only")

import triton_build
from bokehbench import Aperture, Lens, get_method, ops
from bokehbench.base import triton_trial
from bokehbench.ops import cpu, cuda, operators, sums
from fake_gpu import FakeGpu, where
from helpers import ROOT, psnr, texture

# The blur, its aperture, the shape of its light, its largest radius, and its type.
CASES = [
    (ops.scatter, Aperture(), (2, 3, 5, 17), 7, torch.float32),
    (ops.gather, Aperture(), (1, 5, 33, 5), 3, torch.float32),
    (ops.scatter, Aperture(3, 20, 0.8), (1, 2, 9, 13), 7, torch.float64),
    (ops.gather, Aperture(3, 20, 4), (1, 1, 9, 13), 7, torch.float32),
    (ops.composite, Aperture(), (1, 2, 4, 9, 13), 7, torch.float32),
]


def results():
    """Return each case's picture and gradients, and those of a lamp beside black, behind an opaque plane."""
    generator = torch.Generator().manual_seed(0)
    found = []
    for blur, aperture, shape, largest, dtype in CASES:
        light = torch.rand(shape, generator=generator, dtype=dtype)
        radius = torch.rand(shape[:2] if blur is ops.composite else (shape[0], *shape[2:]), generator=generator)
        leaves = light.requires_grad_(), (largest * (2 * radius - 1)).requires_grad_()
        picture = blur(*leaves, aperture)
        found += [picture.detach(), *torch.autograd.grad(picture.square().sum(), leaves)]
    lamp = torch.zeros(1, 4, 6, 18, dtype=torch.float64)
    lamp[..., :6] = 10_000 * torch.rand(1, 4, 6, 6, generator=generator, dtype=torch.float64)
    lamp[:, 3] = 1
    return found, ops.scatter(lamp[:, :3], 6.3), ops.gather(lamp.float(), 6.3)


@pytest.fixture
def trusted(monkeypatch):
    monkeypatch.setattr(sums, "triton_fault", lambda *_: "")


@pytest.mark.slow
def test_interpreted_kernels_give_the_cpus_pictures_and_gradients(tmp_path):
    environment = os.environ | {"TRITON_INTERPRET": "1"}
    environment["PYTHONPATH"] = os.pathsep.join([str(ROOT / "tests/support"), *sys.path])
    subprocess.run([sys.executable, __file__, tmp_path / "results.pt"], env=environment, check=True)
    found, scattered, gathered = torch.load(tmp_path / "results.pt")
    for ours, expected in zip(found, results()[0], strict=True):
        peak = expected.abs().max()
        assert psnr(ours / peak, expected / peak) > 90
    assert not scattered[..., 13:].any()
    assert not gathered[:, :3, :, 13:].any()
    assert (gathered[:, 3] == 1).all()


@pytest.mark.slow
@pytest.mark.parametrize("capability", [80, 90])
def test_every_kernel_compiles_with_no_spills_and_reads_texels_as_vectors(tmp_path, monkeypatch, capability):
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(operators, "choose_kernels", lambda device: (cuda, device))
    launches = triton_build.launches(results)
    assert len({kernel for kernel, _ in launches}) == 4
    for kernel, arguments in launches:
        build = triton_build.compiled(kernel, arguments, capability)
        assert f".target sm_{capability}" in build.asm["ptx"]
        assert triton_build.spilled_bytes(build) == 0
        if kernel is cuda.collect_kernel and arguments[0].dtype == torch.float32:
            assert "ld.global.v4" in build.asm["ptx"]


@pytest.mark.parametrize("name", ["scatter", "gather"])
def test_round_blur_takes_under_20_launches_and_no_blocking_upload(trusted, name):
    with FakeGpu() as gpu:
        light, radius = torch.rand(8, 3, 16, 16, device="cuda:1"), 40 * torch.rand(8, 16, 16, device="cuda:1")
        gpu.launches.clear()
        launches = triton_build.launches(lambda: getattr(ops, name)(light, radius))
    assert len(launches) == 2 < len(gpu.launches) < 20
    assert gpu.uploads == []
    assert gpu.read_back == ["__float__"]  # the largest radius
    arrays = [argument for _, arguments in launches for argument in arguments if isinstance(argument, torch.Tensor)]
    assert {str(where(array)) for array in arrays} == {"cuda:1"}


@pytest.mark.parametrize("name", ["scatter", "gather", "bokehme"])
def test_method_runs_the_kernels_on_a_gpu(trusted, name):
    with FakeGpu() as gpu:
        render = get_method(name).prepare(texture(32, 32).cuda(), texture(32, 32)[0].cuda())
        triton_build.launches(lambda: render(Lens(9, 0.5)))
    assert ("collect_kernel" if name == "gather" else "spread_kernel") in gpu.launches


def test_gpu_that_blurs_a_wrong_trial_picture_is_not_used(monkeypatch, caplog):
    monkeypatch.setattr(cuda, "trial", lambda _: (torch.zeros(3), torch.full((3,), 0.01)))
    monkeypatch.setattr(sums, "triton_fault", triton_trial.triton_fault.__wrapped__)
    triton_trial.say_once.cache_clear()
    assert [sums.choose_kernels(torch.device("cuda"))[0] for _ in range(2)] == [cpu, cpu]
    assert caplog.text.count("so the CPU blurs") == 1


def test_deterministic_algorithms_leave_out_the_atomic_sums(trusted, monkeypatch):
    assert sums.choose_kernels(torch.device("cuda"))[0] is cuda
    monkeypatch.setattr(torch, "are_deterministic_algorithms_enabled", lambda: True)
    assert sums.choose_kernels(torch.device("cuda"))[0] is cpu


if __name__ == "__main__":  # Triton reads TRITON_INTERPRET when it is imported, so the interpreter takes a new process
    assert triton_trial.triton_fault(sums.BLUR_KERNELS, torch.device("cpu")) == ""
    operators.choose_kernels = lambda device: (cuda, device)
    torch.save(results(), Path(sys.argv[1]))
