"""Rendering a scene with lights: its surfaces from views, its lamps from the lamp, and then the camera's glare."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bokehbench.base.uploads import upload
from bokehbench.generator.backends import ON_CPU, Backend
from bokehbench.generator.lights.scene import LightsScene
from bokehbench.generator.lights.tracer.cpu import CpuLamps
from bokehbench.generator.lights.tracer.lamps import Placed, Samples, balls_of, lamp_light
from bokehbench.generator.solid.scene import SolidScene, Surface
from bokehbench.generator.solid.tracer import rendering_on
from bokehbench.generator.solid.tracer.cpu import CpuRenderer
from bokehbench.generator.solid.tracer.views import Sharing
from bokehbench.optics.highlights import with_rim
from bokehbench.protocol.aperture import reach
from bokehbench.protocol.lens import Lens

__all__ = ["Exposure", "Samples", "lamp_light", "trace_lights"]

_MASK_RAYS = 256  # that look for sky; the region's rim closes the gaps between them


class Exposure(NamedTuple):
    """What tracing a scene with lights gives. It lies on the back end's device."""

    light: Tensor  # [lenses, H, W, 3], linear and unclipped, with glare
    highlights: Tensor  # [lenses, H, W]: what light over white reaches, and a rim
    disparity: Tensor  # [H, W]


def trace_lights(scene: LightsScene, lenses: Sequence[Lens], samples: Samples, backend: Backend = ON_CPU) -> Exposure:
    """Trace a scene with lights.

    If a lens has blur 0, a pixel that a lamp outshines in its view gets the lamp's disparity.

    The lamps are traced on the CPU while a GPU is still drawing the views, and are then uploaded together.
    """
    renderer = CpuRenderer(scene.with_discs(shining=False))
    frame = renderer.frame
    light = _surfaces(scene, rendering_on(backend, renderer), lenses, samples)
    pinhole = next((number for number, lens in enumerate(lenses) if not lens.blur), None)
    surfaces_brightness = light[pinhole or 0].sum(2)
    masked = () if samples.for_training else lenses
    reached = np.zeros((len(masked), *frame.shape), bool)
    is_on_host = backend.device.type == "cpu"
    lamps = light.numpy() if is_on_host else np.zeros(light.shape, np.float32)
    sharp_balls = []
    for ball in balls_of(CpuLamps(renderer), scene.lamps, lenses, samples, frame):
        ball.add_to(lamps)
        if ball.lens == pinhole:
            sharp_balls.append(ball)
        if masked and ball.lamp.is_over_white:
            reached[ball.lens][ball.patch] |= ball.shares > 0
    if not is_on_host:
        light += upload(lamps, backend.device)
    disparity = _with_lamps(upload(renderer.disparity(), backend.device), sharp_balls, surfaces_brightness)
    highlights = upload(reached, backend.device)
    if masked:
        highlights = with_rim(highlights | _reached_by_sky(scene, lenses, backend))
    return Exposure(scene.glare(light), highlights, disparity)


def _with_lamps(disparity: Tensor, balls: Sequence[Placed], surfaces_brightness: Tensor) -> Tensor:
    """Give each pixel the disparity of the last lamp that outshines both the surfaces and the lamps before it."""
    if not balls:
        return disparity
    places = np.arange(disparity.numel()).reshape(disparity.shape)
    earlier = np.zeros(disparity.shape)
    claims = []  # a row for each pixel of each lamp: the pixel, by how much it outshines earlier lamps, and the lamp
    for number, ball in enumerate(balls, 1):
        own = ball.shares * ball.lamp.power.sum()
        claims.append(
            np.stack([places[ball.patch], own - earlier[ball.patch], np.full(own.shape, number)], -1)[own > 0]
        )
        earlier[ball.patch] += own
    pixel, lead, lamp = upload(np.concatenate(claims), disparity.device).unbind(1)
    pixel = pixel.long()
    wins = lamp.long() * (lead > surfaces_brightness.flatten()[pixel])
    winner = wins.new_zeros(disparity.numel()).scatter_reduce_(0, pixel, wins, "amax").view_as(disparity)
    of_lamps = upload(np.array([0, *(ball.lamp.disparity for ball in balls)], np.float32), disparity.device)
    return torch.where(winner > 0, of_lamps[winner], disparity)


def _surfaces(scene: LightsScene, render: Callable[..., Tensor], lenses: Sequence[Lens], samples: Samples) -> Tensor:
    """Trace the light of the surfaces. A bright sky behind leaves needs far more views than the ground."""
    sky = _sky_rows(scene, lenses)
    ground = range(sky.stop, scene.solid.frame.height)
    light = render(
        lenses, samples.rays, samples.pattern, ground, Sharing.SPIRAL if samples.for_training else Sharing.EVEN
    )
    sharing = Sharing.SPIRAL if samples.for_training else Sharing.TAPERED
    for rays, blurred in ((samples.rays, False), (samples.sky_rays, True)):
        numbers = [number for number, lens in enumerate(lenses) if bool(lens.blur) == blurred]
        if sky and numbers:
            skies = render([lenses[number] for number in numbers], rays, samples.pattern, sky, sharing)
            for number, picture in zip(numbers, skies):
                light[number, : sky.stop] += picture[: sky.stop]
    return light


def _reached_by_sky(scene: LightsScene, lenses: Sequence[Lens], backend: Backend) -> Tensor:
    sky = _sky_rows(scene, lenses)
    if not sky:
        return torch.zeros((), dtype=torch.bool, device=backend.device)
    render = rendering_on(backend, CpuRenderer(_over_white(scene.with_discs(shining=False))))
    return render(lenses, _MASK_RAYS, 0, sky, Sharing.TAPERED)[..., 0] > 0


def _sky_rows(scene: LightsScene, lenses: Sequence[Lens]) -> range:
    """Return the rows to which some lens may bring the sky."""
    if not scene.sky_rows:
        return range(0)
    radius_px = max(lens.blur * reach(lens.aperture) * abs(lens.focus) for lens in lenses)
    return range(min(scene.solid.frame.height, scene.sky_rows + math.ceil(radius_px) + 1))


def _over_white(scene: SolidScene) -> SolidScene:
    """Return the scene with what is brighter than white as 1, and all else as 0. Only a texture can be so bright."""

    def marked(surface: Surface) -> Surface:
        if surface.texture is None or surface.texture.max() <= 1:
            kept = surface.texture if surface.is_cut_out else None
            return replace(surface, light=np.zeros_like(surface.light), texture=kept)
        texture = surface.texture.copy()
        texture[..., :3] = texture[..., :3].max(2, keepdims=True) > 1
        return replace(surface, texture=texture)

    return replace(scene, surfaces=[marked(surface) for surface in scene.surfaces])
