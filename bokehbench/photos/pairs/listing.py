"""Pairs that a CSV file lists, for sets whose names share no stem, or that have several targets for a photo."""

import csv
import io
import math
import os
import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path, PurePath
from typing import Any

from bokehbench import images
from bokehbench.base.records import read_text
from bokehbench.errors import BokehError, log
from bokehbench.generator.assets import USERS_CREDIT
from bokehbench.photos.pairs.layouts import PairedScene, PairedSet, Target
from bokehbench.protocol.aperture import Aperture
from bokehbench.protocol.lens import Lens
from bokehbench.protocol.reading import EACH_READING

_USUAL = ("photo", "target", "f_number", "map", "mask")  # in this order, in a list with no headings
_OF_A_LENS = ("blur", "focus", "gamma", "blades", "rotation", "squeeze")
_COLUMNS = (*_USUAL, *_OF_A_LENS)
_OTHER_SPELLINGS = dict.fromkeys(("fnumber", "f_stop", "fstop", "aperture"), "f_number")
_OTHER_SPELLINGS |= dict.fromkeys(("disparity", "disparity_map"), "map")
_NOTES = re.compile(r"#.*|id|index|name|scene|notes?|comments?")  # the headings of a user's own columns
_MISSING = ("na", "n/a", "nan")  # as R, spreadsheets and NumPy write an empty cell
_NUMBER = r"(?:\d*[.,]?\d+|\d+\.)(?:[eE][+-]?\d\d?)?"
_HEADING = re.compile(r'^(.*[,;\t])? *"?photo"? *([,;\t]|$)', re.IGNORECASE | re.MULTILINE)
_MOST_BYTES = 64 * 2**20


def listed_pairs(path: Path) -> PairedSet:
    """A line is a pair. Lines with one photo make one scene, and paths start at the list's own folder."""
    scenes: dict[Path, PairedScene] = {}
    lines = list(_lines(path))
    _check_unknown_columns([line for _, line in lines], path)
    is_exact = any(line.get(key) for _, line in lines for key in _OF_A_LENS)
    for number, line in lines:
        try:
            _add(scenes, line, path.parent, is_exact)
        except BokehError as error:
            raise BokehError(f"{path}, line {number}: {error}") from error
    if not scenes:
        raise BokehError(f"{path}: lists no pair; give a line for each, under the heading photo,target,f_number.")
    unmapped = [scene.photo for scene in scenes.values() if not scene.map]
    if 0 < len(unmapped) < len(scenes):
        raise BokehError(f"{path}: gives no map for {unmapped[0]}; give one for every photo, or for none.")
    return PairedSet("pairs", USERS_CREDIT, "test", _named_apart(list(scenes.values())))


def _named_apart(scenes: list[PairedScene]) -> list[PairedScene]:
    """Where photos in different folders share a stem, name every scene by its folder too, such as a/sharp."""
    stems = {scene.photo.stem.casefold() for scene in scenes}
    if len(stems) == len({(scene.photo.parent, scene.photo.stem.casefold()) for scene in scenes}):
        return scenes
    top = os.path.commonpath([scene.photo.parent for scene in scenes])
    return [
        scene._replace(names=(f"{scene.photo.parent.relative_to(top).as_posix()}/{scene.photo.stem}",))
        for scene in scenes
    ]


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
            cells = ["" if cell.strip().lower() in _MISSING else cell.strip() for cell in row]
            if not any(cells):
                continue
            if not heads and not images.has_picture_suffix(PurePath(cells[0])):
                heads = _heads(cells, path)
                continue
            heads = heads or list(_USUAL)
            if any(cells[len(heads) :]):
                raise BokehError(
                    f"{path}, line {reader.line_num}: has more cells than headings; quote any with a comma."
                )
            yield reader.line_num, dict(zip(heads, cells))
    except csv.Error as error:
        raise BokehError(f"{path}, line {reader.line_num}: is not valid CSV ({error}).") from error


def _heads(cells: list[str], path: Path) -> list[str]:
    """Return our name for each column. One with no heading is called by its number."""
    heads = [re.sub(r"[\s/-]+", "_", cell.lower()) for cell in cells]
    heads = [re.sub(r"_(path|file|filename)$", "", head) for head in heads]
    heads = [_OTHER_SPELLINGS.get(head, head) for head in heads]
    while not heads[-1]:
        heads.pop()
    for name in _COLUMNS:
        if heads.count(name) > 1:
            raise BokehError(f"{path}: has two columns for {name}; keep one.")
        if name not in heads and name in ("photo", "target"):
            raise BokehError(f"{path}: has no column named {name}; its first line names {', '.join(cells)}.")
    heads[0] = heads[0] or "index"  # as pandas saves one
    return [head or f"number {number}" for number, head in enumerate(heads, 1)]


def _check_unknown_columns(lines: Sequence[dict[str, str]], path: Path) -> None:
    """A column of numbers or of pictures may be one of ours under another name, so it is never passed over."""
    known = f"The columns that we know are {', '.join(_COLUMNS)}"
    for head in dict.fromkeys(head for line in lines for head, cell in line.items() if cell):
        if head in _COLUMNS or _NOTES.fullmatch(head):
            continue
        cells = [line.get(head, "") for line in lines]
        has_pictures = any(images.has_picture_suffix(PurePath(cell)) for cell in cells)
        if not (has_pictures or any(re.fullmatch(rf"[-+fFƒ/\s]*{_NUMBER}\s*\S{{0,2}}", cell) for cell in cells)):
            log.warning("%s: the column '%s' is taken for your own notes. %s", path, head, known)
            continue
        remedy = "rename it, or put # before its heading if it is only your own note"
        if has_pictures and "depth" in head:
            remedy = f"rename it map, and give {EACH_READING}"
        raise BokehError(f"{path}: has an unknown column, '{head}'. {known}; {remedy}.")


def _add(scenes: dict[Path, PairedScene], line: dict[str, str], folder: Path, is_exact: bool) -> None:
    photo, target, map_file, mask = (_file(line.get(key, ""), folder) for key in ("photo", "target", "map", "mask"))
    if not (photo and target):
        raise BokehError("give both a photo and a target.")
    scene = scenes.get(photo, PairedScene((photo.stem,), photo, ()))
    if target in (photo, *(other.path for other in scene.targets)):
        raise BokehError(f"{target.name} is listed twice for one scene; list it once.")
    for given, earlier in ((map_file, scene.map), (mask, scene.mask)):
        if given and earlier and given != earlier:
            raise BokehError(f"{photo.name} has both {earlier.name} and {given.name}; give it one.")
    lens = _lens(line) if is_exact else None
    targets = (*scene.targets, Target(target, _f_number(line.get("f_number", "")), lens))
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
    """Read an f-number that is written as 2.8, 2,8 or f/2.8."""
    if not written:
        return None
    found = re.fullmatch(rf"(?:[fFƒ]\s*/?\s*)?({_NUMBER})", written, re.ASCII)
    value = float(found[1].replace(",", ".")) if found else math.nan
    if not 0.5 <= value <= 128:
        raise BokehError(f"'{written}' is no f-number; give one such as 2.8, or leave the cell empty.")
    return value


def _lens(line: dict[str, str]) -> Lens:
    numbers = {}
    for key in _OF_A_LENS:
        written = line.get(key, "").replace("\N{MINUS SIGN}", "-")
        if re.fullmatch(rf"[+-]?{_NUMBER}", written, re.ASCII):
            numbers[key] = float(written.replace(",", "."))
        elif written:
            raise BokehError(f"{key} is '{written}'; give a plain number, or put # before the heading of your notes.")
        elif key in ("blur", "focus"):
            raise BokehError(f"has no {key}; give blur and focus on every line, or else no column of a lens.")
    if not 0 <= numbers["focus"] <= 1:
        raise BokehError(f"focus is {line['focus']}; give the disparity that is in focus, from 0 to 1.")
    shape: dict[str, Any] = {key: numbers.pop(key) for key in ("blades", "rotation", "squeeze") if key in numbers}
    return Lens(numbers["blur"], numbers["focus"], numbers.get("gamma", Lens.gamma), Aperture(**shape))
