"""What is installed, and whether the chosen device gives the CPU's pictures."""

import os
import platform
import shutil
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

import bokehbench
from bokehbench import ops
from bokehbench.base.devices import CPU, hardware, pick_device, timed
from bokehbench.base.folders import cache_dir
from bokehbench.base.nvidia import why_torch_sees_no_gpu
from bokehbench.base.resources import allowed_cores, free_memory
from bokehbench.base.sizing import GB
from bokehbench.errors import BokehError, describe
from bokehbench.generator import packs
from bokehbench.generator.backends import LAYER_KERNELS, MESH_KERNELS, is_interpreted, triton_fault
from bokehbench.generator.maker import Layout, Maker, scene_maker
from bokehbench.generator.mitsuba import compiled_mitsuba
from bokehbench.generator.recipes import RECIPES
from bokehbench.harness.probe import tiny_scene
from bokehbench.methods.catalogue import RUNNABLE
from bokehbench.metrics import lpips, psnr
from bokehbench.protocol.aperture import Aperture
from bokehbench.protocol.lens import Lens

_PACKAGES = ("torch", "torchvision", "numpy", "numba", "triton", "mitsuba", "transformers")
_LEAST_DB = 60.0
_LEAST_MESH_DB = 50.0  # two rasterisers round a few samples on an outline to different sides
_RAYS = 32
_SHARED_MEMORY = Path("/dev/shm")
_LEAST_SHARED_BYTES = 2.1 * GB  # for eight workers with two batches of 16 samples each, at 512 px


class Finding(NamedTuple):
    subject: str
    text: str
    fault: bool = False


def examine(device_name: str) -> Iterator[Finding]:
    yield Finding("bokehbench", f"{bokehbench.__version__}, Python {platform.python_version()}, {platform.platform()}")
    yield Finding("packages", ", ".join(map(_version, _PACKAGES)))
    if device_name != "cpu" and (reason := why_torch_sees_no_gpu()):
        yield Finding("driver", reason, fault=True)
    device = pick_device(device_name)
    yield Finding("device", f"{device}: {hardware(device)}")
    yield Finding("allowed", f"{allowed_cores()} of {os.cpu_count()} cores, and {free_memory() / GB:.1f} GB of memory")
    if _SHARED_MEMORY.is_dir():
        yield _shared_memory(shutil.disk_usage(_SHARED_MEMORY).free)
    yield Finding("back ends", _back_ends(device))
    for pack in packs.PACKS:
        lacking, size = len(packs.missing(pack)), len(packs.listing(pack))
        remedy = f"; run `bokehbench assets fetch {pack}`" if lacking else ""
        yield Finding(pack, f"{size - lacking} of {size} in {cache_dir() / pack}{remedy}")
    yield _backbone(device)
    image, disparity, lenses = tiny_scene()
    assert disparity is not None
    yield from _tracers(device)
    yield from _blurs(device)
    for name in RUNNABLE:
        render = partial(_render, bokehbench.get_method(name), image, disparity, lenses[1])
        yield _compare(
            name, partial(render, device), None if device == CPU else partial(render, CPU), device, "the CPU"
        )


def _shared_memory(free_bytes: int) -> Finding:
    """Too little is no fault, since only training with a loader's workers needs it."""
    text = f"{free_bytes / GB:.2f} GB is free in {_SHARED_MEMORY}"
    if free_bytes < _LEAST_SHARED_BYTES:
        text += (
            ". That is too little for a DataLoader's workers, which pass their batches through it. TrainingStream "
            "then uses pipes, which are slower, and a loader of any other dataset may end with a bus error. Start "
            "Docker with --shm-size=8g or --ipc=host"
        )
    return Finding("shared memory", text)


def _runs_triton(device: torch.device) -> bool:
    return device.type == "cuda" or is_interpreted()


def _tracers(device: torch.device) -> Iterator[Finding]:
    """Compare the GPU's tracers with the CPU's. Without a GPU, compare the CPU's with their readable twins."""
    fast, slow = ("cuda", "cpu") if _runs_triton(device) else ("cpu", "reference")
    size = 96 if fast == "cuda" else 32
    rays = _RAYS if fast == "cuda" else 1
    lights = RECIPES["mini-lights"].changed(rays=rays, sky_rays=rays, lamp_points=1)
    for subject, recipe, index, least_db in (
        ("layered", RECIPES["mini"].changed(rays=_RAYS), 1, _LEAST_DB),
        ("solid", RECIPES["mini-solid"].changed(rays=rays), 0, _LEAST_MESH_DB),
        ("night", lights, 0, _LEAST_MESH_DB),
        ("day", lights, 1, _LEAST_MESH_DB),
    ):
        maker = scene_maker(recipe.changed(size=size), str(device), fast)
        layout = maker.draw(index)
        standard = None
        if slow in maker.kind.backends:
            standard = partial(_last_truth, replace(maker, device="cpu", backend=slow), layout)
        yield _compare(subject, partial(_last_truth, maker, layout), standard, device, f"`{slow}`", least_db)


def _last_truth(maker: Maker, layout: Layout[Any]) -> Tensor:
    (truth,) = maker.trace(layout.scene, layout.meta.lenses[-1:]).truths
    return truth


def _blurs(device: torch.device) -> Iterator[Finding]:
    """Check each blur's picture and its gradients."""
    image, disparity, _ = tiny_scene()
    assert disparity is not None
    radius = 12 * (0.5 - disparity[None])
    planes = torch.stack([torch.cat([image * alpha, alpha[None]]) for alpha in (torch.ones_like(disparity), disparity)])

    def run(blur: Callable[..., Tensor], inputs: Sequence[Tensor], on: torch.device) -> Tensor:
        leaves = [part.to(on, copy=True).requires_grad_() for part in inputs]
        with torch.enable_grad():
            picture = blur(*leaves, Aperture(blades=5))
            gradients = torch.autograd.grad(picture.square().mean(), leaves)
        scaled = [gradient.to(on) / float(gradient.abs().max()) for gradient in gradients]
        return torch.cat([part.detach().flatten() for part in (picture, *scaled)])

    for blur, *inputs in (
        (ops.scatter, image[None], radius),
        (ops.gather, image[None], radius),
        (ops.composite, planes[None], torch.tensor([[4.2, -2.6]])),
    ):
        standard = None if device == CPU else partial(run, blur, inputs, CPU)
        yield _compare(f"ops.{blur.__name__}", partial(run, blur, inputs, device), standard, device, "the CPU")


def _version(package: str) -> str:
    try:
        return f"{package} {metadata.version(package)}"
    except metadata.PackageNotFoundError:
        return f"no {package}"


def _back_ends(device: torch.device) -> str:
    fault = "not a CUDA device"
    if _runs_triton(device):
        fault = triton_fault(LAYER_KERNELS, device) or triton_fault(MESH_KERNELS, device)
    try:
        mitsuba = compiled_mitsuba(device.type == "cuda").variant()
    except BokehError as error:
        mitsuba = str(error)
    auto = "cuda" if device.type == "cuda" and not fault else "cpu"
    return f"auto is {auto}; cuda: {fault or 'works'}; mitsuba: {mitsuba}"


def _backbone(device: torch.device) -> Finding:
    if not lpips.has_local_backbone():
        return Finding("LPIPS", f"AlexNet will download at the first score, unless {lpips.BACKBONE} names a copy")
    try:
        if lpips.perceptual_network(device) is None:
            return Finding("LPIPS", "the downloaded AlexNet cannot be read", fault=True)
    except BokehError as error:
        return Finding("LPIPS", str(error), fault=True)
    return Finding("LPIPS", os.environ.get(lpips.BACKBONE) or "torchvision's AlexNet, in torch's cache")


def _render(method: bokehbench.Method, image: Tensor, disparity: Tensor, lens: Lens, device: torch.device) -> Tensor:
    return method.prepare(image.to(device), disparity.to(device))(lens)


def _compare(
    subject: str,
    work: Callable[[], Tensor],
    standard: Callable[[], Tensor] | None,
    device: torch.device,
    against: str,
    least_db: float = _LEAST_DB,
) -> Finding:
    """Compare two results, and time the second call, since the first one compiles."""
    try:
        work()
        picture, seconds = timed(work, device)
        if standard is None:
            return Finding(subject, f"{1000 * seconds:.0f} ms", fault=not picture.isfinite().all())
        expected, standard_seconds = timed(standard, CPU)
    except Exception as error:  # whatever a device raises is what this command is for
        return Finding(subject, describe(error), fault=True)
    decibels = psnr.finish(float((picture.cpu() - expected).square().mean()))
    text = f"{1000 * seconds:.0f} ms; {decibels:.0f} dB from {against}, which takes {1000 * standard_seconds:.0f} ms"
    return Finding(subject, text, fault=not decibels >= least_db)
