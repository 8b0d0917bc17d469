"""The ray tracer (Peng et al. 2022, Eq. 8). Every back end traces the same rays; docs/scenes.md."""

from collections.abc import Iterator, Sequence
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from bokehbench.errors import BokehError, check_type, nearest
from bokehbench.generator.backends import LAYER_KERNELS, Backend, choose_backend
from bokehbench.generator.layered.scene import Layer, Scene, check_lens
from bokehbench.generator.layered.tracer import reference
from bokehbench.generator.layered.tracer.cpu import CpuTracer
from bokehbench.protocol.lens import Lens

BACKENDS = ("auto", "reference", "cpu", "cuda")


def trace(scene: Scene, lens: Lens, rays: int = 2500, backend: str = "auto") -> Tensor:
    """Trace the exact picture of a layered scene through a lens.

    Args:
        scene: The layers, from front to back.
        lens: The lens. A blur of 0 gives the sharp picture.
        rays: How many points of the aperture each pixel looks through.
        backend: `"auto"`, `"cpu"`, `"cuda"` or `"reference"`. They all trace the same rays.

    Returns:
        The display-encoded picture, `[3, H, W]` in 0..1, on the device of the scene's layers.

    Example:
        >>> wall = Layer(torch.rand(3, 24, 32), disparity=0.2)
        >>> trace(Scene([wall]), Lens(blur=8, focus=0.7)).shape
        torch.Size([3, 24, 32])
    """
    check_type("scene", scene, Scene, "a Scene, as in Scene([Layer(picture, disparity)])")
    check_type("lens", lens, Lens, "a bokehbench.Lens")
    return next(trace_lenses(scene, [lens], rays, backend))


def on_device(scene: Scene, device: torch.device) -> Scene:
    if scene.layers[0].rgba.device == device:
        return scene
    return Scene([Layer(layer.rgba.to(device), layer.disparity, layer.slope) for layer in scene.layers])


def trace_lenses(scene: Scene, lenses: Sequence[Lens], rays: int, backend: str = "auto") -> Iterator[Tensor]:
    """Do what `trace` does for several lenses, sharing the work that depends only on the scene."""
    if backend not in BACKENDS:
        raise BokehError(f"unknown back end '{backend}'; {nearest(backend, BACKENDS)}")
    device = scene.layers[0].rgba.device
    pictures = trace_with(choose_backend(backend, device, LAYER_KERNELS), scene, lenses, rays)
    return (picture.to(device) for picture in pictures)


def check_rays(rays: int) -> None:
    if not isinstance(rays, Integral) or not 1 <= rays <= 1_000_000:
        raise BokehError(f"rays is {rays!r}; give a whole number from 1 to 1,000,000.")


def trace_with(
    backend: Backend, scene: Scene, lenses: Sequence[Lens], rays: int, bundled: bool = True
) -> Iterator[Tensor]:
    """Trace the lenses, and leave the pictures on the back end's device. `bundled` is as `CpuTracer` takes it."""
    check_rays(rays)
    for lens in lenses:
        check_lens(scene.planes, scene.frame, lens)
    tracer: Any = None
    for lens in lenses:
        count = int(rays) if lens.blur else 1
        if backend.name == "reference":
            yield reference.trace(on_device(scene, backend.device), lens, count)
            continue
        if tracer is None or tracer.gamma != lens.gamma:
            if backend.name == "cuda":
                from bokehbench.generator.layered.tracer.cuda import CudaTracer

                tracer = CudaTracer(scene, lens.gamma, backend.device)
            else:
                tracer = CpuTracer(scene, lenses, lens.gamma, bundled)
        yield tracer.trace(lens, count)
