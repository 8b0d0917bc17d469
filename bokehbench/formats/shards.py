"""The dataset format (docs/format.md): WebDataset tar shards and a manifest. Reading and checking."""

import math
import re
import tarfile
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, BinaryIO

import torch
import webdataset
from pydantic import Field, NonNegativeInt, PositiveInt
from torch import Tensor

from bokehbench.base.devices import thread_map
from bokehbench.base.hashes import digest, sha256
from bokehbench.base.members import check_member
from bokehbench.base.records import Record
from bokehbench.errors import BokehError, check_type, describe
from bokehbench.formats.samples import FLOW, VISIBLE, Clip, OnDisk, Sample, frame_member, lens_member, scene_key
from bokehbench.protocol.regions import BAND, stored_region

# Version 3 has no clips; version 2 also has no fits; version 1 also has no light, highlights, shapes or f-numbers.
FORMAT_VERSION = 4
MANIFEST = "manifest.json"
_MEMBER = re.compile(r"(\d{6,})\.(image\.png|(?:disparity|light|flow)(?:_\d+)?\.npy|meta\.json|[a-z]+_\d+\.png)")


class Shard(Record):
    name: Annotated[str, Field(pattern=r"^shard-\d+\.tar$")]
    start: NonNegativeInt
    stop: PositiveInt  # one past its last scene
    sha256: str

    @property
    def stride(self) -> int:
        """Return the number of scenes in a full shard of its set. The last shard may hold fewer."""
        number = int(self.name.removeprefix("shard-").removesuffix(".tar"))
        return max(self.start // max(number, 1), self.stop - self.start)


class Manifest(Record):
    format_version: int = FORMAT_VERSION
    name: str
    dataset_id: Annotated[str, Field(pattern=r"^[0-9a-f]{16}$")]
    recipe: dict[str, Any]
    generator_version: int
    assets: str
    split: str
    scenes: PositiveInt
    lenses: PositiveInt  # of each scene
    repair: str  # the command that builds whatever is missing, with DIR for the folder
    shards: tuple[Shard, ...] = ()
    regions: tuple[str, ...] = (BAND.name,)  # whose masks are stored
    rank_by: str = ""  # the column that ranks it, if not the usual one
    fitted: str = ""  # of real pairs: a sentence on what was fitted to the target
    shaped: bool = False  # its apertures are not round
    lens_counts: tuple[PositiveInt, ...] = ()  # of each scene, if they differ; `lenses` is then the greatest
    # Of real pairs: the id of their files and options. Once all are fitted, `dataset_id` hashes the shards too.
    plan_id: str = ""
    frames: NonNegativeInt = 0  # of the longest clip, or 0 in a set of stills. Each frame counts as one lens.
    has_flow: bool = False  # its clips store the flow between frames, and where surfaces stay visible

    @property
    def scenes_made(self) -> int:
        return sum(shard.stop - shard.start for shard in self.shards)

    @property
    def final_id(self) -> str:
        return digest(self.plan_id, [shard.sha256 for shard in self.shards]) if self.plan_id else self.dataset_id

    def lenses_of(self, scene: int) -> int:
        return self.lens_counts[scene] if self.lens_counts else self.lenses

    def members_of(self, scene: int) -> set[str]:
        """Return the names of the members that a scene or a clip cannot do without."""
        numbers = range(self.lenses_of(scene))
        kinds = ["bokeh", *(stored_region(name).member for name in self.regions)]
        inputs = {"image.png", "disparity.npy"}
        if self.frames:
            inputs = {frame_member(name, t) for name in inputs for t in numbers}
        if self.has_flow:
            inputs |= {frame_member(name, t) for name in (FLOW, VISIBLE) for t in numbers[:-1]}
        return {"meta.json", *inputs, *(lens_member(kind, number) for kind in kinds for number in numbers)}


def write_samples(file: BinaryIO, samples: Iterable[Sample]) -> None:
    with webdataset.TarWriter(file, encoder=False, mtime=0, user="", group="") as writer:
        for sample in samples:
            for name in sorted(sample._members):  # one at a time, since a clip's lie on disk
                writer.write({"__key__": sample.key, name: sample._members[name]})


class Dataset(torch.utils.data.Dataset[Sample]):
    """A stored dataset, indexed by scene. Each item is a `Sample`, or a `Clip` in a set of clips.

    Each shard is checked against its hash before its first use.

    Args:
        folder: A folder that `bokehbench generate`, `bokehbench import` or `write_dataset` wrote.

    Example:
        >>> sample = Dataset("data/tiny")[0]
        >>> sample.image.shape, sample.disparity.shape, len(sample.lenses), sample.bokeh(3).shape
        (torch.Size([3, 64, 64]), torch.Size([64, 64]), 16, torch.Size([3, 64, 64]))
    """

    def __init__(self, folder: str | Path) -> None:
        check_type("folder", folder, str | PathLike, "a path")
        self.folder = Path(folder).absolute()
        if not (self.folder / MANIFEST).is_file():
            fault = f"has no {MANIFEST}" if self.folder.exists() else "no such folder"
            raise BokehError(f"{folder}: {fault}; give a folder that `bokehbench generate` wrote.")
        self.manifest = Manifest.load(self.folder / MANIFEST)
        self._places: dict[str, dict[str, dict[str, tuple[int, int]]]] = {}

    def __len__(self) -> int:
        return self.manifest.scenes

    def __iter__(self) -> Iterator[Sample]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: int) -> Sample:
        index = range(len(self))[index]
        shard = self._shard_of(index)
        key = scene_key(index)
        places = self._index(shard)[key]
        members = OnDisk((self.folder / shard.name).open("rb"), places)
        return Clip(key, members) if self.manifest.frames else Sample(key, dict(members))

    def pairs(self) -> "Pairs":
        """Return a dataset with an item for each lens of each scene, which a stock `DataLoader` can batch.

        An item is a dictionary of tensors: `image`, `disparity`, `bokeh`, `band`, and the lens's `blur` and `focus`,
        among others.
        """
        return Pairs(self)

    def first(self, scenes: int | None) -> int:
        """Return how many scenes a `--scenes` option selects."""
        check_type("scenes", scenes, Integral | None, "a whole number")
        if scenes is not None and not 1 <= scenes <= len(self):
            raise BokehError(f"{self.folder} has {len(self)} scenes; give --scenes from 1 to {len(self)}.")
        return scenes or len(self)

    def verify(self, scenes: Iterable[int] | None = None) -> None:
        """Check that these scenes, or all, are there, whole and unaltered."""
        shards = dict.fromkeys(map(self._shard_of, range(len(self)) if scenes is None else scenes))
        thread_map(self._index, shards)

    def broken(self, problem: str) -> BokehError:
        command = self.manifest.repair.replace("--out DIR", f"--out {self.folder}")
        return BokehError(f"{self.folder}: {problem}. To repair it, run: {command}")

    def _shard_of(self, index: int) -> Shard:
        for shard in self.manifest.shards:
            if shard.start <= index < shard.stop:
                return shard
        raise self.broken(f"scene {scene_key(index)} has not been generated")

    def _index(self, shard: Shard) -> dict[str, dict[str, tuple[int, int]]]:
        """Return where each member of each scene lies in the shard."""
        if shard.name in self._places:
            return self._places[shard.name]
        path = self.folder / shard.name
        if not path.is_file():
            raise self.broken(f"{shard.name} is missing")
        if sha256(path) != shard.sha256:
            raise self.broken(f"{shard.name} is cut short or altered")
        places: dict[str, dict[str, tuple[int, int]]] = {}
        try:
            with tarfile.open(path, "r:") as archive:
                for member in archive:
                    check_member(path, member.name, member.size, member.isreg())
                    if not (match := _MEMBER.fullmatch(member.name)):
                        raise self.broken(f"{shard.name} holds {member.name!r}, which is never opened")
                    places.setdefault(match[1], {})[match[2]] = member.offset_data, member.size
        except tarfile.TarError as error:
            raise self.broken(f"{shard.name} is not a plain tar file ({describe(error)})") from error
        for index in range(shard.start, shard.stop):
            if not self.manifest.members_of(index) <= places.get(scene_key(index), {}).keys():
                raise self.broken(f"{shard.name} lacks part of scene {scene_key(index)}")
        self._places[shard.name] = places
        return places


class Pairs(torch.utils.data.Dataset[dict[str, Tensor]]):
    """An item has `image`, `disparity`, `bokeh`, a mask for each region, and the lens's numbers."""

    def __init__(self, dataset: Dataset) -> None:
        self.dataset = dataset
        self._pairs = [(scene, n) for scene in range(len(dataset)) for n in range(dataset.manifest.lenses_of(scene))]

    def __len__(self) -> int:
        return len(self._pairs)

    def __getitem__(self, index: int) -> dict[str, Tensor]:
        scene, number = self._pairs[index]
        sample = self.dataset[scene]
        numbers: dict[str, Any] = {"scene": scene, "lens": number}
        if isinstance(sample, Clip):
            sample = sample.frame(number)
            number = 0
        regions = map(stored_region, self.dataset.manifest.regions)
        numbers |= asdict(sample.lenses[number])
        numbers |= numbers.pop("aperture")
        del numbers["source"]
        item = {"image": sample.image, "disparity": sample.disparity, "bokeh": sample.bokeh(number)}
        item |= {region.member: sample.mask(region, number) for region in regions}
        return item | {key: torch.tensor(math.inf if value is None else value) for key, value in numbers.items()}
