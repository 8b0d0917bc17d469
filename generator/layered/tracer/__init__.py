"""The ray tracer (Peng et al. 2022, Eq. 8). Every back end traces the same rays; docs/tracer.md."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from importlib.util import find_spec

import torch
from torch import Tensor

from bokehbench.base.devices import pick_device
from bokehbench.errors import BokehError, describe, log, nearest
from bokehbench.generator.layered.scene import Layer, Scene, check_lens
from bokehbench.generator.layered.tracer import reference
from bokehbench.generator.layered.tracer.cpu import CpuTracer
from bokehbench.lens import Lens

BACKENDS = ("auto", "reference", "cpu", "cuda")


def trace(scene: Scene, lens: Lens, rays: int = 2500, backend: str = "auto") -> Tensor:
    """The scene through the lens: [3, H, W], display-encoded, on the device of the scene's layers."""
    return next(trace_lenses(scene, [lens], rays, backend))


def choose_backend(backend: str, device: torch.device) -> str:
    if backend not in BACKENDS:
        raise BokehError(f"unknown back end '{backend}'; {nearest(backend, BACKENDS)}")
    if backend != "auto":
        return backend
    if device.type != "cuda":
        return "cpu"
    if fault := triton_fault(device):
        _say_once(f"the CUDA tracer cannot run ({fault}), so the CPU traces")
    return "cpu" if fault else "cuda"


@cache
def _say_once(message: str) -> None:
    log.warning("%s", message)


@cache
def triton_fault(device: torch.device) -> str:
    """Why a tiny launch fails, if it does. Triton's first needs a C compiler, Python.h and a card that it knows."""
    if not find_spec("triton"):
        return "Triton is not installed"
    try:
        from bokehbench.generator.layered.tracer import cuda

        cuda.trace([Scene([Layer(torch.ones(3, 16, 16, device=device), 0.5)])], [Lens(2, 0)], 4).cpu()
    except Exception as error:  # the compiler, the driver and Triton each have error types of their own
        return describe(error)
    return ""


def on_device(scene: Scene, device: torch.device) -> Scene:
    if scene.layers[0].rgba.device == device:
        return scene
    return Scene([Layer(layer.rgba.to(device), layer.disparity, layer.slope) for layer in scene.layers])


def trace_lenses(scene: Scene, lenses: Sequence[Lens], rays: int, backend: str = "auto") -> Iterator[Tensor]:
    """Trace several lenses, sharing the work that depends only on the scene."""
    if not 1 <= rays <= 1_000_000:
        raise BokehError(f"rays is {rays}; give 1 to 1,000,000.")
    for lens in lenses:
        check_lens(scene, lens)
    device = scene.layers[0].rgba.device
    backend = choose_backend(backend, device)
    tracer = None
    for lens in lenses:
        count = rays if lens.blur else 1
        if backend == "reference":
            yield reference.trace(scene, lens, count)
        elif backend == "cuda":
            yield _trace_cuda(
                [on_device(scene, device if device.type == "cuda" else pick_device("cuda"))], [lens], count
            )[0].to(device)
        else:
            if tracer is None or tracer.gamma != lens.gamma:
                tracer = CpuTracer(scene, lenses, lens.gamma)
            yield tracer.trace(lens, count).to(device)


def trace_pairs(
    scenes: Sequence[Scene], lenses: Sequence[Lens], rays: int, device: torch.device
) -> list[Sequence[Tensor]]:
    """Each scene sharp, and through its own lens. On CUDA all the scenes, of one shape, share each launch."""
    pinholes = [replace(lens, blur=0) for lens in lenses]
    if choose_backend("auto", device) != "cuda":
        return [list(trace_lenses(scene, pair, rays, "cpu")) for scene, *pair in zip(scenes, pinholes, lenses)]
    scenes = [on_device(scene, device) for scene in scenes]
    for scene, lens in zip(scenes, lenses):
        check_lens(scene, lens)
    return list(zip(_trace_cuda(scenes, pinholes, 1), _trace_cuda(scenes, lenses, rays)))


def _trace_cuda(scenes: Sequence[Scene], lenses: Sequence[Lens], rays: int) -> Tensor:
    if fault := triton_fault(scenes[0].layers[0].rgba.device):
        raise BokehError(f"the cuda back end cannot run ({fault}); use the cpu one.")
    from bokehbench.generator.layered.tracer import cuda

    return cuda.trace(scenes, lenses, rays)
