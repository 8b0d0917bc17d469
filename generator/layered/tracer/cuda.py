"""The GPU tracer: one Triton kernel that samples, composites, averages and encodes.

A program owns a tile of pixels and takes a block of rays at a time. Summed-area tables tell it which
layers its rays can reach, and it skips the others.
"""

from collections.abc import Sequence

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor
from torch.nn import functional

from bokehbench.errors import BokehError
from bokehbench.generator.layered.scene import Scene
from bokehbench.generator.layered.tracer.reference import linear_texels, ray_steps
from bokehbench.lens import Lens

TILE, RAYS_AT_ONCE = 16, 4


@triton.jit
def _texel(texels: tl.tensor, x: tl.tensor, y: tl.tensor, height: tl.tensor, width: tl.tensor) -> tl.tensor:
    """The address of a texel's four channels; outside the frame, of the edge's."""
    return texels + 4 * (tl.minimum(tl.maximum(y, 0), height - 1) * width + tl.minimum(tl.maximum(x, 0), width - 1))


@triton.jit
def _bilinear(a: tl.tensor, b: tl.tensor, c: tl.tensor, d: tl.tensor, fx: tl.tensor, fy: tl.tensor) -> tl.tensor:
    upper, lower = tl.load(a), tl.load(c)
    upper, lower = upper + (tl.load(b) - upper) * fx, lower + (tl.load(d) - lower) * fx
    return upper + (lower - upper) * fy


@triton.jit
def _encode(total: tl.tensor, rays: tl.tensor, gamma: tl.tensor) -> tl.tensor:
    light = tl.minimum(tl.sum(total, 0) / rays, 1.0)
    return tl.where(light > 0, tl.exp2(tl.log2(tl.maximum(light, 1e-37)) / gamma), 0.0)


@triton.jit
def trace_kernel(
    texels: tl.tensor,  # [B, L, H, W, 4]: premultiplied linear light, then 1 - alpha
    planes: tl.tensor,  # [B, L, 3]: defocus at (0, 0), and its two slopes
    steps: tl.tensor,  # [B, L, rays, 2]
    seen: tl.tensor,  # [B, L, tiles]
    gammas: tl.tensor,  # [B]
    out: tl.tensor,  # [B, 3, H, W]
    height: tl.tensor,
    width: tl.tensor,
    rays: tl.tensor,
    LAYERS: tl.constexpr,
    TILE: tl.constexpr,
    RAYS: tl.constexpr,
) -> None:
    tile, scene, lane = tl.program_id(0), tl.program_id(1).to(tl.int64), tl.arange(0, TILE * TILE)
    column = tile % tl.cdiv(width, TILE) * TILE + lane % TILE
    row = tile // tl.cdiv(width, TILE) * TILE + lane // TILE
    x, y = column[None, :], row[None, :]
    red = tl.zeros((RAYS, TILE * TILE), tl.float32)
    green, blue, first = red, red, 0 * tile
    while first < rays:
        ray = first + tl.arange(0, RAYS)[:, None]
        through = tl.where(ray < rays, 1.0, 0.0) + tl.zeros((RAYS, TILE * TILE), tl.float32)
        for number in tl.static_range(LAYERS):
            layer = scene * LAYERS + number
            if tl.load(seen + layer * tl.num_programs(0) + tile) != 0:
                plane, step = planes + 3 * layer, steps + 2 * (layer * rays + tl.minimum(ray, rays - 1))
                defocus = tl.load(plane) + tl.load(plane + 1) * x + tl.load(plane + 2) * y
                dx, dy = tl.load(step) * defocus, tl.load(step + 1) * defocus
                left, top = x + tl.floor(dx).to(tl.int32), y + tl.floor(dy).to(tl.int32)
                fx, fy, picture = dx - tl.floor(dx), dy - tl.floor(dy), texels + layer * height * width * 4
                a, b = (
                    _texel(picture, left, top, height, width),
                    _texel(picture, left + 1, top, height, width),
                )
                c, d = (
                    _texel(picture, left, top + 1, height, width),
                    _texel(picture, left + 1, top + 1, height, width),
                )
                red += through * _bilinear(a, b, c, d, fx, fy)
                green += through * _bilinear(a + 1, b + 1, c + 1, d + 1, fx, fy)
                blue += through * _bilinear(a + 2, b + 2, c + 2, d + 2, fx, fy)
                through *= _bilinear(a + 3, b + 3, c + 3, d + 3, fx, fy)
        first += RAYS
    target, inside = out + (scene * 3 * height + row) * width + column, (column < width) & (row < height)
    gamma = tl.load(gammas + scene)
    tl.store(target, _encode(red, rays, gamma), inside)
    tl.store(target + height * width, _encode(green, rays, gamma), inside)
    tl.store(target + 2 * height * width, _encode(blue, rays, gamma), inside)


def visible_layers(through: Tensor, planes: Tensor, longest: Tensor) -> Tensor:
    """Which layers some ray of each tile may hit, [B, L, rows, columns].

    `through` is 1 - alpha, [B, L, H, W]; `longest` is each layer's longest ray step, [B, L].
    """
    height, width = through.shape[2:]
    y, x = (torch.arange(0, side, TILE, device=through.device) for side in (height, width))
    y, (origin, slope_x, slope_y) = y[:, None], planes[..., None, None].unbind(2)
    middle = origin + slope_x * (x + TILE / 2) + slope_y * (y + TILE / 2)
    reach = ((middle.abs() + (slope_x.abs() + slope_y.abs()) * TILE / 2) * longest[..., None, None]).long() + 2
    top, bottom = (y - reach).clamp(min=0), (y + TILE + reach).clamp(max=height)
    left, right = (x - reach).clamp(min=0), (x + TILE + reach).clamp(max=width)

    def any_within(mask: Tensor) -> Tensor:
        table = functional.pad(mask.cumsum(2, dtype=torch.int32).cumsum(3, dtype=torch.int32), (1, 0, 1, 0)).flatten(2)
        a, b, c, d = (table.gather(2, (v * (width + 1) + u).flatten(2)) for v in (top, bottom) for u in (left, right))
        return (d - c - b + a > 0).view(reach.shape)

    opaque = (~any_within(through > 0)).int()
    return any_within(through < 1) & (opaque.cumsum(1) == opaque)


def trace(scenes: Sequence[Scene], lenses: Sequence[Lens], rays: int) -> Tensor:
    """One lens for each scene, [B, 3, H, W], in a single launch."""
    if len({(len(scene.layers), scene.layers[0].rgba.shape) for scene in scenes}) != 1:
        raise BokehError("the scenes of a batch need one size and one number of layers.")
    device, pairs = scenes[0].layers[0].rgba.device, list(zip(scenes, lenses, strict=True))

    def upload(values: object) -> Tensor:
        return torch.from_numpy(np.array(values, np.float32)).to(device)

    texels = torch.stack(
        [torch.stack([linear_texels(one, lens.gamma) for one in scene.layers]) for scene, lens in pairs]
    )
    planes = upload([[(one.disparity - lens.focus, *one.slope) for one in scene.layers] for scene, lens in pairs])
    steps = upload([[ray_steps(one, lens, rays) for one in scene.layers] for scene, lens in pairs])
    seen = visible_layers(texels[:, :, 3], planes, steps.abs().amax((2, 3))).flatten(2).to(torch.int8).contiguous()
    batch, layers, _, height, width = texels.shape
    out = torch.empty(batch, 3, height, width, device=device)
    arrays = (
        texels.movedim(2, -1).contiguous(),
        planes,
        steps,
        seen,
        upload([lens.gamma for lens in lenses]),
        out,
    )
    with torch.cuda.device(device if device.type == "cuda" else -1):
        trace_kernel[seen.shape[2], batch](*arrays, height, width, rays, layers, TILE, RAYS_AT_ONCE)
    return out
