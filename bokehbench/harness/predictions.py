"""Pictures that a method wrote elsewhere, in a folder or a zip, matched to the dataset by id."""

import hashlib
import re
import stat
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import ClassVar

import torch
from torch import Tensor

from bokehbench import images
from bokehbench.base import files
from bokehbench.errors import BokehError, describe, log, some
from bokehbench.formats.results import image_id
from bokehbench.formats.shards import Dataset, Sample
from bokehbench.harness.entries import Description, Predict
from bokehbench.method import Card

_ID = re.compile(r"\d{6}_\d{2,}")


@dataclass(frozen=True)
class Predictions:
    source: Path
    members: dict[str, str]  # the path inside `source` of each id
    timed: ClassVar[bool] = False

    @classmethod
    def find(cls, source: Path, dataset: Dataset) -> "Predictions":
        members: dict[str, str] = {}
        extra = []
        for name in sorted(_list(source)):
            path = PurePosixPath(name.replace("\\", "/"))
            if files.is_clutter(path):
                continue
            scene, _, lens = path.stem.partition("_")
            if (
                not (_ID.fullmatch(path.stem) and images.has_picture_suffix(path))
                or int(scene) >= len(dataset)
                or int(lens) >= dataset.manifest.lenses
            ):
                extra.append(name)
            elif members.setdefault(image_id(int(scene), int(lens)), name) != name:
                first = members[image_id(int(scene), int(lens))]
                raise BokehError(f"{source}: both {first} and {name} claim the id {path.stem}; keep one.")
        if not members:
            raise BokehError(f"{source}: holds no prediction; name each after its id, as in {image_id(0, 0)}.png.")
        if extra:
            log.warning("%s: not ids of this dataset, so not scored: %s", source, some(extra))
        return cls(source.absolute(), members)

    def _read(self, name: str) -> bytes:
        if self.source.is_dir():
            files.check_member(self.source, name, (self.source / name).stat().st_size, regular=True)
            return (self.source / name).read_bytes()
        try:
            with zipfile.ZipFile(self.source) as archive:
                return archive.read(name)
        except (zipfile.BadZipFile, zlib.error, RuntimeError, EOFError) as error:
            raise BokehError(f"{self.source}: cannot read {name} ({describe(error)}); pack it again.") from error

    def describe(self, dataset: Dataset, device: torch.device) -> Description:
        hashes = {key: hashlib.sha256(self._read(name)).hexdigest() for key, name in self.members.items()}
        return Description(self.source.stem, "predictions", Card(), hashes)

    def warm_up(self, device: torch.device) -> None:
        """Files need no loading."""

    def open(self, sample: Sample, disparity: Tensor) -> Predict:
        def predict(lens: int) -> tuple[Tensor, str]:
            key = image_id(int(sample.key), lens)
            if key not in self.members:
                raise BokehError("missing; add it, or give --scenes for a shorter run.")
            decoded = images.read_pixels(images.Member(self.members[key], self._read(self.members[key])))
            (height, width), found = disparity.shape, decoded.samples.shape
            if found[:2] != (height, width):
                raise BokehError(f"is {found[1]} x {found[0]}, not {width} x {height}; save it at the input's size.")
            picture = images.from_array(decoded.samples)
            if len(picture) == 4 and picture[3].min() < 1:
                log.warning("%s: has transparent pixels; their stored colour is scored", self.members[key])
            return picture[:3], decoded.format

        return predict


def _list(source: Path) -> list[str]:
    if source.is_dir():
        return [path.relative_to(source).as_posix() for path in source.rglob("*") if path.is_file()]
    if not zipfile.is_zipfile(source):
        raise BokehError(f"{source}: is neither a folder nor a whole zip file; check the path.")
    try:
        with zipfile.ZipFile(source) as archive:
            members = [member for member in archive.infolist() if not member.is_dir()]
    except zipfile.BadZipFile as error:
        raise BokehError(f"{source}: damaged ({describe(error)}); pack it again.") from error
    if len({member.filename for member in members}) != len(members):
        raise BokehError(f"{source}: holds two members of one name; pack it again.")
    for member in members:
        files.check_member(source, member.filename, member.file_size, not stat.S_ISLNK(member.external_attr >> 16))
    return [member.filename for member in members]
