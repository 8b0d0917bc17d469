"""What is installed, and whether the chosen device gives the CPU's pictures."""

import os
import platform
from collections.abc import Callable, Iterator
from functools import partial
from importlib import metadata
from typing import NamedTuple

import torch
from torch import Tensor

import bokehbench
from bokehbench.base import files
from bokehbench.base.devices import CPU, hardware, pick_device, timed
from bokehbench.catalogue import RUNNABLE
from bokehbench.errors import BokehError, describe
from bokehbench.generator import Layer, Scene, packs, trace
from bokehbench.generator.layered.tracer import choose_backend, on_device, triton_fault
from bokehbench.generator.mitsuba import compiled_mitsuba
from bokehbench.harness.fingerprint import tiny_scene
from bokehbench.lens import Lens
from bokehbench.metrics import lpips

_PACKAGES = ("torch", "torchvision", "numpy", "numba", "triton", "mitsuba", "transformers")
_LEAST_DB, _RAYS = 60.0, 100


class Finding(NamedTuple):
    subject: str
    text: str
    fault: bool = False


def examine(device_name: str) -> Iterator[Finding]:
    yield Finding("bokehbench", f"{bokehbench.__version__}, Python {platform.python_version()}, {platform.platform()}")
    yield Finding("packages", ", ".join(map(_version, _PACKAGES)))
    device = pick_device(device_name)
    yield Finding("device", f"{device}: {hardware(device)}")
    yield Finding("back ends", _back_ends(device))
    for pack in packs.PACKS:
        lacking, size = len(packs.missing(pack)), len(packs.listing(pack))
        remedy = f"; run `bokehbench assets fetch {pack}`" if lacking else ""
        yield Finding(pack, f"{size - lacking} of {size} in {files.cache_dir() / pack}{remedy}")
    yield _backbone(device)
    image, disparity, lenses = tiny_scene()
    front = torch.cat([image, (disparity > 0.5).float()[None]])
    scene = Scene([Layer(front, 0.8), Layer(image.flip(2), 0.1, (0, 0.0015))])
    yield _compare(
        "tracer",
        lambda: trace(on_device(scene, device), lenses[1], _RAYS),
        lambda: trace(scene, lenses[1], _RAYS, "reference"),
        device,
        "`reference` on the CPU",
    )
    for name in RUNNABLE:
        render = partial(_render, bokehbench.get_method(name), image, disparity, lenses[1])
        yield _compare(
            name, partial(render, device), None if device == CPU else partial(render, CPU), device, "the CPU"
        )


def _version(package: str) -> str:
    try:
        return f"{package} {metadata.version(package)}"
    except metadata.PackageNotFoundError:
        return f"no {package}"


def _back_ends(device: torch.device) -> str:
    fault = triton_fault(device) if device.type == "cuda" else "not a CUDA device"
    try:
        mitsuba = compiled_mitsuba(device.type == "cuda").variant()
    except BokehError as error:
        mitsuba = str(error)
    return f"auto is {choose_backend('auto', device)}; cuda: {fault or 'works'}; mitsuba: {mitsuba}"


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
    subject: str, work: Callable[[], Tensor], standard: Callable[[], Tensor] | None, device: torch.device, against: str
) -> Finding:
    """The first call compiles, so the second is timed."""
    try:
        work()
        picture, seconds = timed(work, device)
        if standard is None:
            return Finding(subject, f"{1000 * seconds:.0f} ms", fault=not picture.isfinite().all())
        expected, standard_seconds = timed(standard, CPU)
    except Exception as error:  # whatever a device raises is what this command is for
        return Finding(subject, describe(error), fault=True)
    decibels = float(-10 * (picture.cpu() - expected).square().mean().clamp(min=1e-12).log10())
    text = f"{1000 * seconds:.0f} ms; {decibels:.0f} dB from {against}, which takes {1000 * standard_seconds:.0f} ms"
    return Finding(subject, text, fault=not decibels >= _LEAST_DB)
