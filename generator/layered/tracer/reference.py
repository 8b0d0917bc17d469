"""The readable tracer. It defines the truth, runs on any torch device, and is slow."""

import math

import numpy as np
import torch
from torch import Tensor

from bokehbench.generator.layered.scene import Layer, Scene
from bokehbench.protocol.aperture import spread
from bokehbench.protocol.lens import Lens


def aperture(rays: int) -> np.ndarray:
    """Return evenly spread points (mu, nu) in the unit disc, [rays, 2], which lie on a Fibonacci spiral."""
    index = np.arange(rays)
    # Multiplying by GOLDEN_ANGLE would round otherwise, and so could move a pixel of the test sets.
    radius, angle = np.sqrt((index + 0.5) / rays), index * math.pi * (3 - math.sqrt(5))
    return np.stack([radius * np.cos(angle), radius * np.sin(angle)], 1)


def ray_steps(layer: Layer, lens: Lens, rays: int) -> np.ndarray:
    """Return how far each ray moves on the layer per unit of defocus: A (mu, nu) / (1 - A g . (mu, nu))."""
    points = lens.blur * spread(lens.aperture, aperture(rays))
    return points / (1 - points[:, :1] * layer.slope[0] - points[:, 1:] * layer.slope[1])


def linear_texels(rgba: Tensor, gamma: float | Tensor) -> Tensor:
    """Return premultiplied linear light, and then the share let through, which is exactly 0 where opaque."""
    colour, alpha = rgba.split([3, 1], -3)
    return torch.cat([colour**gamma * alpha, 1 - alpha], -3)


def trace(scene: Scene, lens: Lens, rays: int, pixels: Tensor | None = None) -> Tensor:
    """Return the picture [3, H, W], or with `pixels` only the colours [3, N] at those flat indices."""
    _, height, width = scene.layers[0].rgba.shape
    device = scene.layers[0].rgba.device
    index = torch.arange(height * width, device=device) if pixels is None else pixels
    x, y = index % width, index // width
    texels = [linear_texels(layer.rgba, lens.gamma).permute(1, 2, 0).contiguous() for layer in scene.layers]
    defocus = [layer.disparity_map().flatten()[index] - lens.focus for layer in scene.layers]
    steps = [torch.from_numpy(ray_steps(layer, lens, rays)).float().to(device) for layer in scene.layers]
    total = torch.zeros(len(index), 3, device=device)
    for batch in torch.arange(rays, device=device).split(max(1, 2**17 // len(index))):
        through = torch.ones(len(batch), len(index), 1, device=device)
        for layer_texels, layer_defocus, step in zip(texels, defocus, steps):
            hit = _bilinear(layer_texels, x, y, step[batch, :1] * layer_defocus, step[batch, 1:] * layer_defocus)
            total += (through * hit[..., :3]).sum(0)
            through = through * hit[..., 3:]
    encoded = (total.T / rays).clamp(0, 1) ** (1 / lens.gamma)
    return encoded.reshape(3, height, width) if pixels is None else encoded


def _bilinear(texels: Tensor, x: Tensor, y: Tensor, dx: Tensor, dy: Tensor) -> Tensor:
    """Sample [H, W, 4] at (x + dx, y + dy), repeating the edge. Offsets stay apart to keep their precision."""
    height, width, _ = texels.shape
    left, top = x + dx.floor().long(), y + dy.floor().long()
    fx, fy = (dx - dx.floor())[..., None], (dy - dy.floor())[..., None]

    def at(column: Tensor, row: Tensor) -> Tensor:
        flat = row.clamp(0, height - 1) * width + column.clamp(0, width - 1)
        return torch.nn.functional.embedding(flat, texels.view(-1, 4))

    upper = at(left, top).lerp(at(left + 1, top), fx)
    return upper.lerp(at(left, top + 1).lerp(at(left + 1, top + 1), fx), fy)
