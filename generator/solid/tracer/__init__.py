"""Rendering a solid scene: the mean, in linear light, of its views through the aperture."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from bokehbench.errors import BokehError
from bokehbench.generator.solid.scene import SolidScene
from bokehbench.generator.solid.tracer import reference
from bokehbench.generator.solid.tracer.cpu import CpuRenderer
from bokehbench.lens import Lens
from bokehbench.optics.blur import encode

BACKENDS = ("auto", "reference", "cpu", "mitsuba")


def trace_solid(
    scene: SolidScene, lenses: Sequence[Lens], rays: int, backend: str = "auto", cuda: bool = False
) -> tuple[list[Tensor], Tensor]:
    """Each lens's picture, display-encoded, and the disparity at each pixel's centre. Only Mitsuba can use `cuda`."""
    if backend not in BACKENDS:
        raise BokehError(f"solid scenes have no {backend} back end; give cpu, or mitsuba, which runs on CUDA too.")
    if backend == "reference":
        light, disparity = reference.light(scene, lenses, rays), reference.disparity(scene)
    else:
        from bokehbench.generator.solid.tracer.mitsuba import MitsubaRenderer

        renderer = MitsubaRenderer(scene, cuda) if backend == "mitsuba" else CpuRenderer(scene)
        light, disparity = renderer.render(lenses, rays), renderer.disparity()
    pictures = [encode(torch.from_numpy(one).permute(2, 0, 1), lens.gamma) for one, lens in zip(light, lenses)]
    return pictures, torch.from_numpy(disparity.astype(np.float32))
