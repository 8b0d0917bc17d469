"""The Triton kernels for layered scenes. The grid's second axis is the scene of a batch.

texels [B, L, H, W, 4]   premultiplied linear light, and then 1 - alpha
planes [B, L, 3]         the disparity at (0, 0), and its two slopes
lenses [B, 3]            blur, focus and gamma
seen   [B, L, tiles]     whether some ray of a tile may hit the layer
"""

import triton
import triton.language as tl


@triton.jit
def _texel(texels: tl.tensor, x: tl.tensor, y: tl.tensor, height: tl.tensor, width: tl.tensor) -> tl.tensor:
    """Load a texel's four channels as one vector. Outside the frame, the edge's texel is loaded."""
    place = tl.minimum(tl.maximum(y, 0), height - 1) * width + tl.minimum(tl.maximum(x, 0), width - 1)
    return tl.load(texels + 4 * place[:, None] + tl.arange(0, 4)[None, :])


@triton.jit
def _bilinear(
    texels: tl.tensor, x: tl.tensor, y: tl.tensor, dx: tl.tensor, dy: tl.tensor, height: tl.tensor, width: tl.tensor
) -> tl.tensor:
    """Sample at (x + dx, y + dy). The whole part is kept apart, so that a large x costs dx no precision."""
    left = x + tl.floor(dx).to(tl.int32)
    top = y + tl.floor(dy).to(tl.int32)
    across = (dx - tl.floor(dx))[:, None]
    upper = _texel(texels, left, top, height, width)
    lower = _texel(texels, left, top + 1, height, width)
    upper += (_texel(texels, left + 1, top, height, width) - upper) * across
    lower += (_texel(texels, left + 1, top + 1, height, width) - lower) * across
    return upper + (lower - upper) * (dy - tl.floor(dy))[:, None]


@triton.jit
def _count(
    table: tl.tensor, top: tl.tensor, left: tl.tensor, bottom: tl.tensor, right: tl.tensor, stride: tl.tensor
) -> tl.tensor:
    """Read the sum of a rectangle from a summed-area table."""
    below = tl.load(table + bottom * stride + right) - tl.load(table + bottom * stride + left)
    return below - tl.load(table + top * stride + right) + tl.load(table + top * stride + left)


@triton.jit(do_not_specialize=["height", "width", "layers"])
def find_seen(
    seen: tl.tensor,
    tables: tl.tensor,  # [B, L, 2, rows + 1, columns + 1]: summed areas of the cells that are not clear, and not opaque
    planes: tl.tensor,
    lenses: tl.tensor,
    reach: tl.tensor,  # of the aperture, in blur radii
    height: tl.tensor,
    width: tl.tensor,
    layers: tl.tensor,
    TILE: tl.constexpr,
    CELL: tl.constexpr,
    TILES: tl.constexpr,
) -> None:
    """A layer is seen from a tile if it is not clear within the rays' reach, and no nearer layer is opaque there."""
    scene = tl.program_id(1).to(tl.int64)
    tiles = tl.cdiv(width, TILE) * tl.cdiv(height, TILE)
    tile = tl.minimum(tl.program_id(0) * TILES + tl.arange(0, TILES), tiles - 1)
    x = tile % tl.cdiv(width, TILE) * TILE
    y = tile // tl.cdiv(width, TILE) * TILE
    rows = tl.cdiv(height, CELL)
    columns = tl.cdiv(width, CELL)
    blur = tl.load(lenses + 3 * scene) * reach
    focus = tl.load(lenses + 3 * scene + 1)
    is_open = tile >= 0
    layer = scene * layers
    while layer < (scene + 1) * layers:
        slope_x = tl.load(planes + 3 * layer + 1)
        slope_y = tl.load(planes + 3 * layer + 2)
        middle = tl.load(planes + 3 * layer) - focus + slope_x * (x + TILE / 2) + slope_y * (y + TILE / 2)
        defocus = tl.abs(middle) + (tl.abs(slope_x) + tl.abs(slope_y)) * (TILE / 2)
        longest_step = blur / tl.maximum(1 - blur * tl.sqrt(slope_x * slope_x + slope_y * slope_y), 0.25)
        reach_px = tl.minimum(defocus * longest_step, 1e6).to(tl.int32) + 2
        top = tl.maximum(y - reach_px, 0) // CELL
        left = tl.maximum(x - reach_px, 0) // CELL
        bottom = tl.minimum(tl.cdiv(y + TILE + reach_px, CELL), rows)
        right = tl.minimum(tl.cdiv(x + TILE + reach_px, CELL), columns)
        table = tables + 2 * layer * (rows + 1) * (columns + 1)
        not_clear = _count(table, top, left, bottom, right, columns + 1) > 0
        not_opaque = _count(table + (rows + 1) * (columns + 1), top, left, bottom, right, columns + 1) > 0
        tl.store(seen + layer * tiles + tile, (is_open & not_clear).to(tl.int8))
        is_open = is_open & not_opaque
        layer += 1


@triton.jit(do_not_specialize=["height", "width", "rays"])
def trace_kernel(
    out: tl.tensor,  # [B, 3, H, W]
    texels: tl.tensor,
    planes: tl.tensor,
    lenses: tl.tensor,
    points: tl.tensor,  # [rays, 2], on an aperture of radius 1
    seen: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    rays: tl.tensor,
    LAYERS: tl.constexpr,
    TILE: tl.constexpr,
    RAYS: tl.constexpr,
) -> None:
    """Trace one tile of pixels in each program, a block of rays at a time, and skip the layers that are not seen."""
    tile = tl.program_id(0)
    scene = tl.program_id(1).to(tl.int64)
    blur = tl.load(lenses + 3 * scene)
    focus = tl.load(lenses + 3 * scene + 1)
    gamma = tl.load(lenses + 3 * scene + 2)
    count = tl.where(blur > 0, rays, 1)  # a pinhole's rays are all the same
    left = tile % tl.cdiv(width, TILE) * TILE
    top = tile // tl.cdiv(width, TILE) * TILE
    lane = tl.arange(0, RAYS * TILE * TILE)  # a pixel of the tile, and a ray of the block
    x = left + lane % TILE
    y = top + lane // TILE % TILE
    channel = tl.arange(0, 4)[None, :]
    total = tl.zeros((RAYS * TILE * TILE, 4), tl.float32)
    first = 0 * tile
    while first < count:
        ray = first + lane // (TILE * TILE)
        through = tl.where(ray < count, 1.0, 0.0)
        mu = blur * tl.load(points + 2 * tl.minimum(ray, count - 1))
        nu = blur * tl.load(points + 2 * tl.minimum(ray, count - 1) + 1)
        for number in tl.static_range(LAYERS):
            layer = scene * LAYERS + number
            if tl.load(seen + layer * tl.num_programs(0) + tile) != 0:
                slope_x = tl.load(planes + 3 * layer + 1)
                slope_y = tl.load(planes + 3 * layer + 2)
                defocus = tl.load(planes + 3 * layer) - focus + slope_x * x + slope_y * y
                shift = defocus / (1 - mu * slope_x - nu * slope_y)
                found = _bilinear(texels + 4 * layer * height * width, x, y, mu * shift, nu * shift, height, width)
                total += through[:, None] * found
                through *= tl.sum(tl.where(channel == 3, found, 0.0), 1)
        first += RAYS
    light = tl.minimum(tl.sum(tl.reshape(total, (RAYS, TILE * TILE, 4)), 0) / count, 1.0)
    encoded = tl.where(light > 0, tl.exp2(tl.log2(tl.maximum(light, 1e-37)) / gamma), 0.0)
    pixel = tl.arange(0, TILE * TILE)[:, None]
    column = left + pixel % TILE
    row = top + pixel // TILE
    inside = (column < width) & (row < height) & (channel < 3)
    tl.store(out + ((3 * scene + channel) * height + row) * width + column, encoded, inside)
