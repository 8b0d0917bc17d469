"""Clips as plain files: a folder for each clip, named by its id, with a numbered picture for each frame."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from pathlib import PurePosixPath
from typing import NamedTuple

from bokehbench import images
from bokehbench.errors import BokehError, some
from bokehbench.formats.shards import Manifest

_CLIP = re.compile(r"(?<!\d)(\d{6})(?!\d)(_track[0-9a-f]{6})?")


class FrameFolder(NamedTuple):
    frames: list[str]  # the path of each, in order
    tag: str  # of the track, if the folder's name carries one


def frame_name(t: int) -> str:
    return f"{t:05d}"


def frame_folders(source: object, names: Iterable[str], manifest: Manifest) -> dict[int, FrameFolder]:
    """Find each clip's frames among the files of `source`. A folder with too few or too many is refused."""
    folders = defaultdict[PurePosixPath, list[str]](list)
    for name in names:
        if images.has_picture_suffix(path := member_path(name)):
            folders[path.parent].append(name)
    places: dict[int, PurePosixPath] = {}
    found = {}
    for folder, own in sorted(folders.items()):
        matches = [match for match in _CLIP.finditer(folder.name) if int(match[1]) < manifest.scenes]
        if not matches:
            continue
        clip = int(matches[-1][1])
        if places.setdefault(clip, folder) != folder:
            raise BokehError(f"{source}: both {places[clip]} and {folder} claim the clip {matches[-1][1]}; keep one.")
        frames = _in_order(f"{source}: the folder {folder}", own, manifest.lenses_of(clip))
        found[clip] = FrameFolder(frames, matches[-1][2] or "")
    return found


def member_path(name: str) -> PurePosixPath:
    """Return the path of a zip's member. A zip that was made on Windows may part its folders with backslashes."""
    return PurePosixPath(name.replace("\\", "/"))


def _in_order(where: str, names: Sequence[str], length: int) -> list[str]:
    """Frames may be numbered from 0 or, as ffmpeg does it, from 1. Leading zeros do not matter."""
    numbers = _frame_numbers(names)
    first = 0 if 0 in numbers or (length not in numbers and len(names) < length) else 1
    wanted = range(first, first + length)
    counts = Counter(numbers)
    missing = [number for number in wanted if number not in counts]
    extra = [
        member_path(name).name for name, number in zip(names, numbers) if number not in wanted or counts[number] > 1
    ]
    faults = []
    if missing:
        faults.append(f"lacks frame {some(missing)}")
    if extra:
        faults.append(f"has extra or doubled frames ({some(extra)})")
    if faults:
        raise BokehError(
            f"{where} {', and '.join(faults)}; give one picture for each of the clip's {length} frames, "
            "numbered from 0 or from 1."
        )
    return [name for _, name in sorted(zip(numbers, names))]


def _frame_numbers(names: Sequence[str]) -> list[int]:
    """Return that number of each name which counts the frames. A name that lacks it gets -1."""
    fields = [[int(digits) for digits in re.findall(r"\d+", member_path(name).stem)] for name in names]
    places = range(max(1, *map(len, fields)))
    columns = [[own[place] if place < len(own) else -1 for own in fields] for place in places]
    return max(columns, key=lambda column: len(set(column)))
