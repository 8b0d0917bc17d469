"""Pairs that a CSV file lists, for sets whose names share no stem, or that have several targets for a photo."""

import csv
import difflib
import io
import math
import os
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path, PurePath

from bokehbench import images
from bokehbench.base.records import read_text
from bokehbench.errors import BokehError
from bokehbench.generator.assets import USERS_CREDIT
from bokehbench.photos.pairs.layouts import PairedScene, PairedSet, Target

_COLUMNS = ("photo", "target", "f_number", "map", "mask")
_OTHER_SPELLINGS = {"fnumber": "f_number", "disparity": "map"}
_HEADING = re.compile(r'^(.*[,;\t])? *"?photo"? *([,;\t]|$)', re.IGNORECASE | re.MULTILINE)
_MOST_BYTES = 64 * 2**20


def listed_pairs(path: Path) -> PairedSet:
    """A line is a pair. Lines with one photo make one scene, and paths start at the list's own folder."""
    scenes: dict[Path, PairedScene] = {}
    for number, line in _lines(path):
        try:
            _add(scenes, line, path.parent)
        except BokehError as error:
            raise BokehError(f"{path}, line {number}: {error}") from error
    if not scenes:
        raise BokehError(f"{path}: lists no pair; give a line for each, under the heading photo,target,f_number.")
    unmapped = [scene.photo for scene in scenes.values() if not scene.map]
    if 0 < len(unmapped) < len(scenes):
        raise BokehError(f"{path}: gives no map for {unmapped[0]}; give one for every photo, or for none.")
    return PairedSet("pairs", USERS_CREDIT, "test", list(scenes.values()))


def _lines(path: Path) -> Iterator[tuple[int, dict[str, str]]]:
    if not path.is_file() or path.stat().st_size > _MOST_BYTES:
        raise BokehError(f"{path}: is not a list of pairs; give a CSV file, or two folders.")
    text = read_text(path)
    if heading := _HEADING.search(text):  # a title may stand above it
        text = "\n" * text.count("\n", 0, heading.start()) + text[heading.start() :]
    first = text.lstrip().partition("\n")[0]
    # Where the decimal mark is a comma, spreadsheets part cells by semicolons.
    reader = csv.reader(io.StringIO(text), delimiter=max(";\t,", key=first.count), skipinitialspace=True, strict=True)
    heads: list[str] = []
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if not any(cells):
                continue
            if not heads and not images.has_picture_suffix(PurePath(cells[0])):
                heads = _heads(cells, path)
                continue
            heads = heads or list(_COLUMNS)
            if any(cells[len(heads) :]):
                raise BokehError(
                    f"{path}, line {reader.line_num}: has more cells than headings; quote any with a comma."
                )
            yield reader.line_num, dict(zip(heads, cells))
    except csv.Error as error:
        raise BokehError(f"{path}, line {reader.line_num}: is not valid CSV ({error}).") from error


def _heads(cells: list[str], path: Path) -> list[str]:
    """Other columns are the user's own notes, unless they look like a slip for one of ours."""
    heads = [re.sub(r"[\s/-]+", "_", cell.lower()) for cell in cells]
    heads = [_OTHER_SPELLINGS.get(head, head) for head in heads]
    while not heads[-1]:
        heads.pop()
    for name in _COLUMNS:
        if heads.count(name) > 1:
            raise BokehError(f"{path}: has two columns named {name}; keep one.")
        slips = difflib.get_close_matches(name, set(heads) - set(_COLUMNS), cutoff=0.8)
        if name not in heads and (slips or name in ("photo", "target")):
            raise BokehError(f"{path}: has no column named {name}; its first line names {', '.join(cells)}.")
    return heads


def _add(scenes: dict[Path, PairedScene], line: dict[str, str], folder: Path) -> None:
    photo, target, map_file, mask = (_file(line.get(key, ""), folder) for key in ("photo", "target", "map", "mask"))
    if not (photo and target):
        raise BokehError("give both a photo and a target.")
    scene = scenes.get(photo, PairedScene((photo.stem,), photo, ()))
    if target in (photo, *(other.path for other in scene.targets)):
        raise BokehError(f"{target.name} is listed twice for one scene; list it once.")
    for given, earlier in ((map_file, scene.map), (mask, scene.mask)):
        if given and earlier and given != earlier:
            raise BokehError(f"{photo.name} has both {earlier.name} and {given.name}; give it one.")
    targets = (*scene.targets, Target(target, _f_number(line.get("f_number", ""))))
    scenes[photo] = scene._replace(targets=targets, map=map_file or scene.map, mask=mask or scene.mask)


def _file(written: str, folder: Path) -> Path | None:
    if not written:
        return None
    name = os.path.expanduser(written.replace("\\", "/"))
    for spelling in (name, unicodedata.normalize("NFC", name), unicodedata.normalize("NFD", name)):  # as Macs store it
        if os.path.isfile(folder / spelling):
            return Path(os.path.abspath(folder / spelling))
    raise BokehError(f"{folder / name} is not there; paths start at the list's folder.")


def _f_number(written: str) -> float | None:
    """Such as 2.8, 2,8 or f/2.8."""
    if not written:
        return None
    found = re.fullmatch(r"(?:[fFƒ]\s*/?\s*)?(\d*[.,]?\d+(?:[eE][+-]?\d\d?)?)", written, re.ASCII)
    value = float(found[1].replace(",", ".")) if found else math.nan
    if not 0.5 <= value <= 128:
        raise BokehError(f"'{written}' is no f-number; give one such as 2.8, or leave the cell empty.")
    return value
