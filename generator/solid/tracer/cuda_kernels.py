"""The Triton kernels for meshes. They rasterise a batch of views, shade each pixel once, and add the views up.

A view's depth buffer holds 64 bits a pixel: the disparity's bits above the triangle's number. Positive floats order as
their bits do, so one atomic maximum keeps the nearest triangle, whatever the order in which programs run.

    corners   [T, 3, 3]   x, y and disparity
    light, uv [T, 3, 4]   times disparity: at the first corner, and the changes to the other two
    materials [T, 4]      the texture's first texel or -1, its width and height, and whether it is a cut-out
    texels    [N, 4]      every texture, each with a border that repeats it
    views     [V, 4]      the aperture point and the offset, as a Ring has them
"""

import triton
import triton.language as tl

from bokehbench.generator.solid.scene import LEAST_ALPHA
from bokehbench.generator.solid.tracer.reference import INSIDE

_INSIDE, _LEAST_ALPHA = tl.constexpr(INSIDE), tl.constexpr(LEAST_ALPHA)
_LEAST_AREA = tl.constexpr(1e-9)
_LAST = tl.constexpr(2**31 - 1)  # flips a triangle's number, so that the first of two coincident ones wins


@triton.jit
def _corner(corner: tl.tensor, view: tl.tensor) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """Return where a view shows a corner, and its disparity."""
    disparity = tl.load(corner + 2)
    x = tl.load(corner) + (tl.load(view + 2) - disparity * tl.load(view))
    y = tl.load(corner + 1) + (tl.load(view + 3) - disparity * tl.load(view + 1))
    return x, y, disparity


@triton.jit
def _weights(
    x: tl.tensor, y: tl.tensor, xb: tl.tensor, yb: tl.tensor, xc: tl.tensor, yc: tl.tensor
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """Return the weights at (x, y) of corners b and c, and whether the triangle has an area. Corner a is (0, 0)."""
    area = xb * yc - yb * xc
    has_area = tl.abs(area) > _LEAST_AREA
    unit = 1 / tl.where(has_area, area, 1.0)
    return x * (yc * unit) - y * (xc * unit), y * (xb * unit) - x * (yb * unit), has_area


@triton.jit
def _interpolate(values: tl.tensor, b: tl.tensor, c: tl.tensor) -> tl.tensor:
    return tl.load(values) + tl.load(values + 4) * b + tl.load(values + 8) * c


@triton.jit
def _sample(
    texels: tl.tensor, material: tl.tensor, uv: tl.tensor, b: tl.tensor, c: tl.tensor, z: tl.tensor, wanted: tl.tensor
) -> tl.tensor:
    """Sample the texture bilinearly, and give 1 where it is not `wanted`. `texels` points at the channels to read."""
    u = _interpolate(uv, b, c) * z
    v = _interpolate(uv + 1, b, c) * z
    width = tl.load(material + 1)
    x = (u - tl.floor(u)) * width + 0.5
    y = (v - tl.floor(v)) * tl.load(material + 2) + 0.5
    above = texels + 4 * (tl.load(material) + y.to(tl.int32) * (width + 2) + x.to(tl.int32))
    below = above + 4 * (width + 2)
    upper = tl.load(above, wanted, 1.0)
    lower = tl.load(below, wanted, 1.0)
    upper += (tl.load(above + 4, wanted, 1.0) - upper) * (x - tl.floor(x))
    lower += (tl.load(below + 4, wanted, 1.0) - lower) * (x - tl.floor(x))
    return upper + (lower - upper) * (y - tl.floor(y))


@triton.jit(do_not_specialize=["patch_count", "view_count", "height", "width"])
def draw(
    nearest: tl.tensor,  # [V, height, width], int64, zeroed
    patches: tl.tensor,  # [patch_count, 3]: a triangle, and where the patch lies in its bounding box
    corners: tl.tensor,
    uv: tl.tensor,
    materials: tl.tensor,
    texels: tl.tensor,
    views: tl.tensor,
    patch_count: tl.tensor,
    view_count: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    SIDE: tl.constexpr,
    PATCHES: tl.constexpr,
) -> None:
    """Draw triangles. Each row of the block tests one square patch of pixels against one triangle in one view."""
    job = tl.program_id(0) * PATCHES + tl.arange(0, PATCHES)[:, None]
    pixel = tl.arange(0, SIDE * SIDE)[None, :]
    view = tl.minimum(job // patch_count, view_count - 1)  # spare rows draw a patch again, which changes nothing
    patch = patches + 3 * (job % patch_count)
    triangle = tl.load(patch)
    xa, ya, da = _corner(corners + 9 * triangle, views + 4 * view)
    xb, yb, db = _corner(corners + 9 * triangle + 3, views + 4 * view)
    xc, yc, dc = _corner(corners + 9 * triangle + 6, views + 4 * view)
    x = tl.maximum(tl.ceil(tl.minimum(tl.minimum(xa, xb), xc)), 0.0) + tl.load(patch + 1) + pixel % SIDE
    y = tl.maximum(tl.ceil(tl.minimum(tl.minimum(ya, yb), yc)), 0.0) + tl.load(patch + 2) + pixel // SIDE
    right = tl.minimum(tl.maximum(tl.maximum(xa, xb), xc), width - 1.0)
    bottom = tl.minimum(tl.maximum(tl.maximum(ya, yb), yc), height - 1.0)
    b, c, has_area = _weights(x - xa, y - ya, xb - xa, yb - ya, xc - xa, yc - ya)
    hit = (x <= right) & (y <= bottom) & has_area & (tl.minimum(tl.minimum(b, c), 1 - b - c) > _INSIDE)
    disparity = da + b * (db - da) + c * (dc - da)
    material = materials + 4 * triangle
    is_cut_out = tl.load(material + 3)
    if tl.max(is_cut_out) > 0:
        z = 1 / tl.where(hit, disparity, 1.0)
        hit &= _sample(texels + 3, material, uv + 12 * triangle, b, c, z, hit & (is_cut_out > 0)) >= _LEAST_ALPHA
    key = (disparity.to(tl.int32, bitcast=True).to(tl.int64) << 32) | (triangle ^ _LAST).to(tl.int64)
    tl.atomic_max(nearest + ((view * height + y.to(tl.int32)) * width + x.to(tl.int32)), key, hit, sem="relaxed")


@triton.jit(do_not_specialize=["view_count", "height", "width"])
def shade(
    colours: tl.tensor,  # [V, height, width, 4]
    nearest: tl.tensor,
    corners: tl.tensor,
    light: tl.tensor,
    uv: tl.tensor,
    materials: tl.tensor,
    texels: tl.tensor,
    views: tl.tensor,
    view_count: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    PIXELS: tl.constexpr,
) -> None:
    pixel = tl.minimum(tl.program_id(0) * PIXELS + tl.arange(0, PIXELS)[:, None], view_count * height * width - 1)
    channel = tl.arange(0, 4)[None, :]
    key = tl.load(nearest + pixel)
    hit = key > 0
    triangle = tl.where(hit, (key & _LAST).to(tl.int32) ^ _LAST, 0)
    view = views + 4 * (pixel // (height * width))
    xa, ya, da = _corner(corners + 9 * triangle, view)
    xb, yb, db = _corner(corners + 9 * triangle + 3, view)
    xc, yc, dc = _corner(corners + 9 * triangle + 6, view)
    x = (pixel % width).to(tl.float32)
    y = (pixel // width % height).to(tl.float32)
    b, c, _ = _weights(x - xa, y - ya, xb - xa, yb - ya, xc - xa, yc - ya)
    b = tl.minimum(tl.maximum(b, 0.0), 1.0)  # in a sliver, other rounding than `draw`'s may land far outside
    c = tl.minimum(tl.maximum(c, 0.0), 1 - b)
    z = 1 / (da + b * (db - da) + c * (dc - da))
    material = materials + 4 * triangle
    colour = _interpolate(light + 12 * triangle + channel, b, c) * z
    colour *= _sample(texels + channel, material, uv + 12 * triangle, b, c, z, hit & (tl.load(material) >= 0))
    tl.store(colours + 4 * pixel + channel, tl.where(hit, colour, 0.0))


@triton.jit(do_not_specialize=["view_count", "height", "width", "rows", "columns"])
def add_views(
    sums: tl.tensor,  # [focuses, rows, columns, 4]
    colours: tl.tensor,
    starts: tl.tensor,  # [V, focuses]: the pixel of each view that lands on the first of `sums`
    view_count: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    PIXELS: tl.constexpr,
) -> None:
    """A program owns its pixels and takes the views in order, so every run gives the same sums."""
    focus = tl.program_id(1)
    pixel = tl.program_id(0) * PIXELS + tl.arange(0, PIXELS)[:, None]
    channel = tl.arange(0, 4)[None, :]
    inside = pixel < rows * columns
    source = colours + 4 * (pixel // columns * width + pixel % columns) + channel
    target = sums + 4 * (focus.to(tl.int64) * rows * columns + pixel) + channel
    total = tl.load(target, inside, 0.0)
    view = 0 * focus
    while view < view_count:
        start = view * height * width + tl.load(starts + view * tl.num_programs(1) + focus)
        total += tl.load(source + 4 * start, inside, 0.0)
        view += 1
    tl.store(target, total, inside)
