"""Finding the pairs in a downloaded folder: RealBokeh's, EBB!'s, or any two folders whose files share stems."""

from collections.abc import Callable, Iterable
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

from pydantic import PositiveFloat

from bokehbench.base.folders import walk
from bokehbench.base.records import Record, read_table
from bokehbench.errors import BokehError, log, some
from bokehbench.generator.assets import USERS_CREDIT
from bokehbench.images.stems import Stems
from bokehbench.photos.pairs.placing import Placement
from bokehbench.protocol.lens import Lens

_EBB_F_NUMBER = 1.8
_VAL294 = range(4400, 4694)
_REALBOKEH_TEST_PAIRS = 1257


class Target(NamedTuple):
    path: Path
    f_number: float | None = None
    lens: Lens | None = None  # if a list gives it
    # The check of the files finds these two.
    way: int = 0  # which of `reader.read_ways` matches the photo
    placement: Placement = Placement()  # roughly


class PairedScene(NamedTuple):
    names: tuple[str, ...]  # that its map and its mask may have; the first is its own
    photo: Path
    targets: tuple[Target, ...]
    map: Path | None = None
    mask: Path | None = None

    @property
    def is_exact(self) -> bool:
        """Return whether the scene's lenses are given. In one set, either every scene's are given or none."""
        return self.targets[0].lens is not None

    @property
    def files(self) -> list[Path]:
        return [self.photo, *(target.path for target in self.targets), *filter(None, (self.map, self.mask))]


class PairedSet(NamedTuple):
    name: str
    credit: str
    split: str
    scenes: list[PairedScene]
    whole: int = 0  # the pairs of the published set of this name, if it is one


def count_pairs(scenes: Iterable[PairedScene]) -> int:
    return sum(len(scene.targets) for scene in scenes)


def _in_order(scenes: Iterable[PairedScene]) -> list[PairedScene]:
    return sorted(scenes, key=lambda scene: (scene.names[0].isdecimal() and len(scene.names[0]), scene.names[0]))


def _child(folder: Path, *names: str) -> Path | None:
    """Return the first of these folders that is there, in upper or lower case."""
    found = {path.name.lower(): path for path in folder.iterdir() if path.is_dir()} if folder.is_dir() else {}
    return next((found[name] for name in names if name in found), None)


def _by_stem(
    sharp: Path, blurred: Path, f_number: float | None = None, is_wanted: Callable[[str], bool] = bool
) -> list[PairedScene]:
    photos, targets = Stems.under(sharp), Stems.under(blurred)
    if photos.folder == targets.folder:
        raise BokehError(f"{sharp} is given twice; give the sharp photos' folder, and then the blurred ones'.")
    scenes, faults = [], []
    for stem in filter(is_wanted, sorted(photos.paths.keys() | targets.paths.keys())):
        photo, target = photos.find(stem), targets.find(stem)
        if photo and target:
            scenes.append(PairedScene((photo.stem,), photo, (Target(target, f_number),)))
        else:
            faults.append(f"{photo or target} has no partner in {blurred if photo else sharp}")
    if faults:
        raise BokehError(f"{some(faults, 3)}. Add a file of the same stem there, or move this one away.")
    if not scenes:
        raise BokehError(f"{sharp}: holds no picture of this set; check the path.")
    return _in_order(scenes)


def any_pairs(sharp: Path, blurred: Path) -> PairedSet:
    return PairedSet("pairs", USERS_CREDIT, "test", _by_stem(sharp, blurred))


def ebb(root: Path, split: str) -> PairedSet:
    """Val294 is the end of the training folder, and `train` is the rest of it."""
    folder = _child(root, *(("training", "train") if split in ("train", "val294") else (split,))) or root
    sharp, blurred = _child(folder, "original", "in"), _child(folder, "bokeh", "gt")
    if not (sharp and blurred):
        raise BokehError(
            f"{root}: has no original/ and bokeh/ folders for the split {split}; give the unpacked EBB! set."
        )

    def is_wanted(stem: str) -> bool:
        return split not in ("train", "val294") or (stem.isdecimal() and int(stem) in _VAL294) == (split == "val294")

    scenes = _by_stem(sharp, blurred, _EBB_F_NUMBER, is_wanted)
    whole = len(_VAL294) if split == "val294" else len(scenes)
    credit = "EBB! (Ignatov et al. 2020); under the terms of its download"
    return PairedSet(f"ebb-{split}", credit, "test" if split == "val294" else split, scenes, whole)


class _Metadata(Record):
    source_image: str
    target_images: tuple[str, ...]
    target_avs: tuple[PositiveFloat, ...]


def realbokeh(root: Path, split: str) -> PairedSet:
    folder = _child(root, split) or root
    metadata, sharp, blurred = (_child(folder, name) for name in ("metadata", "in", "gt"))
    listed = [path for path in walk(metadata) if path.suffix.lower() == ".json"] if metadata else []
    if listed and sharp and not blurred:
        raise BokehError(f"{folder}: has no targets in gt/, as a challenge's sets have none; a score needs them.")
    if not (listed and sharp and blurred) or (folder.name.lower() in {"train", "validation", "test"} - {split}):
        raise BokehError(
            f"{root}: has no {split}/ with metadata/, in/ and gt/; give the unpacked RealBokeh set, or --split."
        )
    photos, targets, scenes = Stems.under(sharp), Stems.under(blurred), []
    for path in listed:
        values = read_table(path, "JSON")
        facts = _Metadata.parse({key: values[key] for key in values.keys() & _Metadata.model_fields}, path)
        if not 0 < len(facts.target_images) == len(facts.target_avs):
            raise BokehError(f"{path}: needs one f-number for each of its targets; download the scene again.")
        photo, found = (
            _listed(photos, facts.source_image, path),
            [_listed(targets, n, path) for n in facts.target_images],
        )
        scenes.append(PairedScene((path.stem, photo.stem), photo, tuple(map(Target, found, facts.target_avs))))
    used = {path for scene in scenes for path in (scene.photo, *(target.path for target in scene.targets))}
    if unused := sorted(
        p.name for stems in (photos, targets) for paths in stems.paths.values() for p in paths if p not in used
    ):
        log.warning("%s: no metadata file lists %s; left out. Download the metadata again", folder, some(unused, 3))
    credit = "RealBokeh (Seizinger et al. 2025); under the terms of its download"
    whole = _REALBOKEH_TEST_PAIRS if split == "test" else sum(map(len, targets.paths.values()))
    return PairedSet(f"realbokeh-{split}", credit, split, _in_order(scenes), whole)


def _listed(stems: Stems, written: str, metadata: Path) -> Path:
    if found := stems.find(PureWindowsPath(written).stem):
        return found
    raise BokehError(f"{metadata} lists {written}, which is not under {stems.folder}; download it again.")
