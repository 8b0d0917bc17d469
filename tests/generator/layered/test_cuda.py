"""The real Triton kernel, with no GPU: interpreted, and compiled ahead of time."""

import importlib.util
import os
import subprocess
import sys

import pytest
import torch

from bokehbench import Lens
from bokehbench.generator import trace
from helpers import LEVEL, TRACER_DB, layered, psnr

pytestmark = pytest.mark.skipif(not importlib.util.find_spec("triton"), reason="Triton comes with torch on Linux only")
INTERPRET = """
import sys, torch
from bokehbench.generator.layered.tracer import cuda
torch.save(cuda.trace(*torch.load(sys.argv[1], weights_only=False)), sys.argv[1])
"""


@pytest.mark.slow
def test_interpreted_kernel_agrees_with_reference(tmp_path):

    scenes, lenses = [layered(37, 70), layered(37, 70, slanted=True, seed=5)], [Lens(6, 0.85), Lens(14, 0.3, 3.5)]
    torch.save((scenes, lenses, 14), tmp_path / "job.pt")
    environment = os.environ | {"TRITON_INTERPRET": "1"}  # read when Triton is imported
    subprocess.run([sys.executable, "-c", INTERPRET, tmp_path / "job.pt"], env=environment, check=True)
    for picture, scene, lens in zip(torch.load(tmp_path / "job.pt"), scenes, lenses, strict=True):
        expected = trace(scene, lens, 14, "reference")
        assert psnr(picture, expected) > TRACER_DB
        assert (picture - expected).abs().max() <= LEVEL


def test_tiles_skip_clear_and_hidden_layers():
    from bokehbench.generator.layered.tracer import cuda

    through = torch.zeros(1, 2, 16, 128)
    through[0, 0, :, 64:] = 1
    seen = cuda.visible_layers(through, torch.tensor([[[0.5, 0, 0], [0.1, 0, 0]]]), torch.full((1, 2), 10.0))
    assert seen[0, :, 0].int().tolist() == [[1, 1, 1, 1, 1, 0, 0, 0], [0, 0, 0, 1, 1, 1, 1, 1]]


@pytest.mark.slow
def test_kernel_compiles_for_sm_80(tmp_path, monkeypatch):
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    import triton
    from triton.backends.compiler import GPUTarget

    from bokehbench.generator.layered.tracer import cuda

    types = ["*fp32", "*fp32", "*fp32", "*i8", "*fp32", "*fp32", "i32", "i32", "i32", *["constexpr"] * 3]
    constants = {"LAYERS": 4, "TILE": cuda.TILE, "RAYS": cuda.RAYS_AT_ONCE}
    source = triton.compiler.ASTSource(cuda.trace_kernel, dict(zip(cuda.trace_kernel.arg_names, types)), constants)
    compiled = triton.compile(source, target=GPUTarget("cuda", 80, 32))
    assert ".target sm_80" in compiled.asm["ptx"]
    assert compiled.asm["cubin"].startswith(b"\x7fELF")
