"""Sheets of a folder's pictures and meshes as we read them, on which a mistake shows before any tracing."""

import io
import math
import textwrap
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageDraw, ImageOps

from bokehbench import images
from bokehbench.base import files
from bokehbench.base.folders import walk
from bokehbench.base.progress import progress
from bokehbench.errors import BokehError, quietly
from bokehbench.generator.assets import Asset, background, cutout, users_asset
from bokehbench.generator.layered.sampling import LEAST_VISIBLE
from bokehbench.generator.library.finding import Found, Library
from bokehbench.generator.library.meshes import examine_meshes
from bokehbench.generator.library.pictures import Examined, examine_backgrounds, examine_cutouts
from bokehbench.generator.library.splits import Placed, without_leaks
from bokehbench.generator.meshes import READERS, read_mesh
from bokehbench.generator.meshes.preview import portrait
from bokehbench.generator.meshes.source import Listing
from bokehbench.generator.recipe_keys import FolderSplit
from bokehbench.generator.recipes import RECIPES
from bokehbench.images.captions import font
from bokehbench.images.encode import to_bytes, writer_for

_TILE_PX, _CAPTION_LINES, _LINE_PX, _COLUMNS, _A_SHEET = 256, 6, 14, 6, 48
_SAMPLED = 9  # pictures, by which a folder with no telling names is judged
_IS_COPY = "left out, because the library holds a copy in another split"


class _Tile(NamedTuple):
    name: str
    facts: str
    warnings: list[str]
    draw: Callable[[], Image.Image] | None = None


def preview(
    root: Path, out: Path, most: int, up: str, folder_split: FolderSplit, premultiplied: bool | None
) -> Iterator[str]:
    """Write the sheets, and yield a line for each tile, each sheet and each total. Later sheets are numbered."""
    kind = writer_for(out)
    library = Library.open(root.absolute())
    has_meshes = any(path.suffix.lower() in READERS for path in walk(library.root))
    backgrounds, cutouts = _pictures_in(library, has_meshes)
    is_inside = out.resolve().is_relative_to(root.resolve())
    is_beside_them = library.has_backgrounds_folder and out.resolve().parent == root.resolve()
    if (backgrounds or cutouts) and is_inside and not is_beside_them:
        raise BokehError(f"{out}: would become one of the pictures of {root}; give an --out outside that folder.")
    groups: list[list[_Tile]] = []
    totals = []
    if backgrounds:
        examined = examine_backgrounds(library.root, backgrounds, folder_split)
        groups.append(_picture_tiles(examined, library.root, "background", None))
        totals.append(_total("Backgrounds", examined.pictures, len(backgrounds)))
    if cutouts:
        examined = examine_cutouts(library.root, cutouts, folder_split)
        groups.append(_picture_tiles(examined, library.root, "cut-out", premultiplied))
        totals.append(_total("Cut-outs", examined.pictures, len(cutouts)))
    shown = [tile for group in groups for tile in _chosen(group, most)]
    shown_names = {tile.name for tile in shown}
    yield from (_line(tile) for group in groups for tile in group if tile.warnings and tile.name not in shown_names)
    if has_meshes:
        tiles, total = _mesh_tiles(library.root, up, folder_split)
        shown += tiles
        totals.append(total)
    if not shown:
        raise BokehError(f"{root}: holds no picture and no mesh ({', '.join(READERS)}); check the path.")
    for page in progress(range(math.ceil(len(shown) / _A_SHEET)), math.ceil(len(shown) / _A_SHEET), "sheets"):
        tiles = shown[page * _A_SHEET : (page + 1) * _A_SHEET]
        yield from map(_line, tiles)
        target = out.with_stem(f"{out.stem}-{page + 1}") if page else out
        _sheet(tiles).save(stream := io.BytesIO(), kind)
        files.write(target, stream.getvalue())
        yield f"Sheet: {target}"
    yield from totals


def _pictures_in(library: Library, has_meshes: bool) -> tuple[list[Found], list[Found]]:
    """Return the backgrounds and the cut-outs. If no folder is named as either, all pictures are of one kind."""
    named = library.cutouts(named_only=True)
    if library.has_backgrounds_folder:
        return library.backgrounds(), named
    if has_meshes:  # its pictures are their textures
        return [], []
    sampled = library.pictures[:: max(1, len(library.pictures) // _SAMPLED)]
    if named or sum(_has_clear_parts(file.path) for file in sampled) > len(sampled) / 3:
        return [], library.cutouts(named_only=False)
    return library.backgrounds(), []


def _has_clear_parts(path: Path) -> bool:
    with suppress(BokehError):  # a damaged file is named when all are examined
        samples = images.read_pixels(path, least_side=_TILE_PX).samples
        return samples.shape[2] == 4 and to_bytes(samples[..., 3]).min() < 128
    return False


def _kept_names(found: Sequence[Placed]) -> set[str]:
    with quietly():
        return {file.name for file in without_leaks(found)}


def _total(title: str, usable: Sequence[Placed], count: int) -> str:
    kept = _kept_names(usable)
    counts = Counter(file.place.splits[-1] for file in usable if file.name in kept)
    parts = [f"{counts[split]:,} {split}" for split in ("fit", "validation", "test")]
    if count > len(kept):
        parts.append(f"{count - len(kept):,} not used")
    return f"{title}: {', '.join(parts)}"


def _unread(faults: Mapping[str, str], root: Path) -> list[_Tile]:
    return [
        _Tile(name, "cannot be read", [fault.removeprefix(f"{root / name}: ").removeprefix(f"{root}/")])
        for name, fault in sorted(faults.items())
    ]


def _picture_tiles(examined: Examined, root: Path, role: str, premultiplied: bool | None) -> list[_Tile]:
    tiles = _unread(examined.faults, root)
    tiles += [_Tile(name, f"no {role}", [reason]) for name, reason in examined.unusable.items()]
    kept = _kept_names(examined.pictures)
    span = RECIPES["train"].span[1]
    for picture in examined.pictures:
        asset = users_asset(picture, premultiplied)
        facts = f"{role}, {picture.place.label}{', premultiplied' if asset.premultiplied else ''}"
        warnings = [] if picture.name in kept else [_IS_COPY]
        if picture.solid_share * span**2 < LEAST_VISIBLE:
            warnings.append(f"too thin or too faint to be placed, unless a recipe's span is over {span}")
        draw = partial(background, asset, _TILE_PX) if role == "background" else partial(_on_checks, asset)
        tiles.append(_Tile(picture.name, facts, warnings, draw))
    return tiles


def _mesh_tiles(root: Path, up: str, folder_split: FolderSplit) -> tuple[list[_Tile], str]:
    listings: dict[Path, Listing] = {}
    meshes, faults = examine_meshes(root, up, folder_split, listings)

    def draw(path: Path) -> Image.Image:
        return portrait(read_mesh(path, root, up, listings).model, _TILE_PX)

    tiles = _unread(faults, root)
    kept = _kept_names(meshes)
    for mesh in meshes:
        warnings = mesh.warnings if mesh.name in kept else [_IS_COPY, *mesh.warnings]
        facts = f"{mesh.place.label}, {mesh.triangles:,} triangles"
        tiles.append(_Tile(mesh.name, facts, warnings, partial(draw, mesh.path)))
    return tiles, _total("Meshes", meshes, len(tiles))


def _chosen(tiles: list[_Tile], most: int) -> list[_Tile]:
    """Return at most so many. Up to half are pictures with warnings, and the rest are spread over the whole folder."""
    if len(tiles) <= most:
        return tiles
    warned = [tile for tile in tiles if tile.warnings and tile.draw][: most // 2]
    plain = [tile for tile in tiles if not tile.warnings] or tiles
    count = min(len(plain), most - len(warned))
    return warned + [plain[number * len(plain) // count] for number in range(count)]


def _line(tile: _Tile) -> str:
    return "; ".join([f"{tile.name}: {tile.facts}", *tile.warnings])


def _on_checks(asset: Asset) -> Image.Image:
    """Lay a cut-out on a chequerboard, which is light above and dark below, so that a fringe of either kind shows."""
    rows, columns = np.indices((_TILE_PX, _TILE_PX)) // 16
    checks = np.where(rows < _TILE_PX // 32, 200, 50) + 30 * ((rows + columns) % 2)
    tile = Image.fromarray(checks.astype(np.uint8)).convert("RGBA")
    picture = ImageOps.contain(cutout(asset, _TILE_PX), (_TILE_PX - 8, _TILE_PX - 8)).convert("RGBA")
    tile.alpha_composite(picture, ((_TILE_PX - picture.width) // 2, (_TILE_PX - picture.height) // 2))
    return tile


def _sheet(tiles: list[_Tile]) -> Image.Image:
    width, height = _TILE_PX + 8, _TILE_PX + _CAPTION_LINES * _LINE_PX + 8
    sheet = Image.new("RGB", (min(len(tiles), _COLUMNS) * width, math.ceil(len(tiles) / _COLUMNS) * height), "white")
    pen = ImageDraw.Draw(sheet)
    for number, tile in enumerate(tiles):
        left, top = number % _COLUMNS * width + 4, number // _COLUMNS * height + 4
        picture = tile.draw() if tile.draw else Image.new("RGB", (_TILE_PX, _TILE_PX), "mistyrose")
        sheet.paste(ImageOps.pad(picture, (_TILE_PX, _TILE_PX), color="white", centering=(0.5, 1)), (left, top))
        lines = [(" ".join(tile.name.split())[-40:], "black"), (tile.facts, "black")]
        lines += [(line, "red") for line in textwrap.wrap("; ".join(tile.warnings), 42, max_lines=_CAPTION_LINES - 2)]
        for row, (line, colour) in enumerate(lines):
            pen.text((left, top + _TILE_PX + row * _LINE_PX), line, colour, font(11))
    return sheet
