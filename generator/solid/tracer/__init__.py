"""Rendering a solid scene: the mean, in linear light, of its views through the aperture."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from bokehbench.generator.backends import ON_CPU, Backend
from bokehbench.generator.solid.scene import SolidScene
from bokehbench.generator.solid.tracer import reference
from bokehbench.generator.solid.tracer.cpu import CpuRenderer
from bokehbench.generator.solid.tracer.mitsuba import MitsubaRenderer
from bokehbench.generator.solid.tracer.views import Sharing
from bokehbench.optics.blur import encode
from bokehbench.protocol.lens import Lens


def trace_solid(
    scene: SolidScene, lenses: Sequence[Lens], rays: int, backend: Backend = ON_CPU, sharing: Sharing = Sharing.EVEN
) -> tuple[list[Tensor], Tensor]:
    """Return each lens's picture, display-encoded, and the disparity at each pixel's centre.

    The cuda back end leaves that one view to the CPU, so that methods get the very same map from either.
    """
    if backend.name == "reference":
        light = torch.from_numpy(reference.light(scene, lenses, rays))
        disparity = reference.disparity(scene)
    elif backend.name == "mitsuba":
        mitsuba = MitsubaRenderer(scene, cuda=backend.device.type == "cuda")
        light = torch.from_numpy(mitsuba.render(lenses, rays))
        disparity = mitsuba.disparity()
    else:
        renderer = CpuRenderer(scene)
        light = rendering_on(backend, renderer)(lenses, rays, sharing=sharing)
        disparity = renderer.disparity()
    pictures = [encode(one.permute(2, 0, 1), lens.gamma) for one, lens in zip(light, lenses)]
    return pictures, torch.from_numpy(disparity.astype(np.float32))


def rendering_on(backend: Backend, renderer: CpuRenderer) -> Callable[..., Tensor]:
    """Return `renderer.render`, or its twin on a GPU. Either gives a tensor on the back end's device."""
    if backend.name == "cuda":
        from bokehbench.generator.solid.tracer.cuda import CudaRenderer

        return CudaRenderer(renderer, backend.device).render
    return lambda *arguments, **options: torch.from_numpy(renderer.render(*arguments, **options))
