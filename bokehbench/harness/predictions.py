"""Pictures that a method wrote elsewhere, in a folder or a zip, matched to the dataset by id."""

import hashlib
import re
import stat
import zipfile
import zlib
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar, NamedTuple

import torch

from bokehbench import images
from bokehbench.base.folders import is_clutter, walk
from bokehbench.base.hashes import digest
from bokehbench.base.members import check_member
from bokehbench.errors import BokehError, describe, log, some
from bokehbench.formats.results import image_id, stored_format
from bokehbench.formats.samples import Sample
from bokehbench.formats.shards import Dataset
from bokehbench.harness.entries import Description, Picture, Prepared, weight_hashes, with_card
from bokehbench.harness.frame_folders import frame_folders, frame_name, member_path
from bokehbench.harness.inputs import ClipInputs, Feed, Inputs
from bokehbench.methods.registry import Facts
from bokehbench.protocol.method import Card
from bokehbench.protocol.tracks import Track

_ID = re.compile(r"(?<!\d)(\d{6})_(\d{2,})(?!\d)(_track[0-9a-f]{6})?")


def track_tag(track: Track) -> str:
    """Return the ending of an export's ids, with which predictions carry their track. The usual track has none."""
    return "" if track == Track() else f"_track{digest(str(track))[:6]}"


class _Claim(NamedTuple):
    """A file whose name holds an id. Names with something around it count only if no name is a plain id."""

    name: str
    id: str
    around: str
    tag: str

    @classmethod
    def of(cls, name: str, dataset: Dataset) -> "_Claim | None":
        stem = member_path(name).stem
        for match in reversed(list(_ID.finditer(stem))) if images.has_picture_suffix(member_path(name)) else ():
            if int(match[1]) < len(dataset) and int(match[2]) < dataset.manifest.lenses_of(int(match[1])):
                around = stem[: match.start()] + stem[match.end() :]
                return cls(name, image_id(int(match[1]), int(match[2])), around, match[3] or "")
        return None


@dataclass(frozen=True)
class Predictions:
    source: Path
    members: dict[str, str]  # the path inside `source` of each id
    tags: frozenset[str]  # that their names carry
    is_vouched_for: bool = False  # the user says that they were made for the track, whatever their names say
    timed: ClassVar[bool] = False

    @classmethod
    def find(cls, source: Path, dataset: Dataset, is_vouched_for: bool = False) -> "Predictions":
        names = sorted(name for name in _list(source) if not is_clutter(member_path(name)))
        folders = frame_folders(source, names, dataset.manifest) if dataset.manifest.frames else {}
        claims = [
            _Claim(name, image_id(clip, t), "", folder.tag)
            for clip, folder in folders.items()
            for t, name in enumerate(folder.frames)
        ]
        claims = claims or [claim for name in names if (claim := _Claim.of(name, dataset))]
        if not claims:
            found = f" (it has {some(names, 3)})" if names else ""
            remedy = "name each after its id, as in 000000_00.png"
            if dataset.manifest.frames:
                remedy = f"give a folder of pictures for each clip, named by its id, as in 000000/{frame_name(0)}.png"
            raise BokehError(f"{source}: holds no prediction{found}; {remedy}.")
        plain = [claim for claim in claims if not claim.around]
        members: dict[str, str] = {}
        for claim in plain or claims:
            if (first := members.setdefault(claim.id, claim.name)) != claim.name:
                raise BokehError(f"{source}: both {first} and {claim.name} claim the id {claim.id}; keep one.")
        if extra := sorted(set(names) - set(members.values())):
            log.warning("%s: not ids of this dataset, so not scored: %s", source, some(extra))
        return cls(source.resolve(), members, frozenset(claim.tag for claim in plain or claims), is_vouched_for)

    def _read(self, name: str) -> bytes:
        if self.source.is_dir():
            check_member(self.source, name, (self.source / name).stat().st_size, regular=True)
            return (self.source / name).read_bytes()
        try:
            with zipfile.ZipFile(self.source) as archive:
                return archive.read(name)
        except (zipfile.BadZipFile, zlib.error, RuntimeError, EOFError) as error:
            raise BokehError(f"{self.source}: cannot read {name} ({describe(error)}); pack it again.") from error

    def describe(self, dataset: Dataset, feed: Feed, device: torch.device, card: Path | None = None) -> Description:
        tag = track_tag(feed.track)
        if self.tags - {tag, ""} and not self.is_vouched_for:
            raise BokehError(
                f"{self.source}: its pictures were exported for another track than {feed.name}. Give `score` the flags "
                "that you gave `export`, such as --input or --size; or if you are sure, add --made-for-track."
            )
        hashes = {key: hashlib.sha256(self._read(name)).hexdigest() for key, name in self.members.items()}
        # Whoever made the pictures had each lens's shape in lenses.csv.
        facts = with_card(Facts(self.source.stem, "predictions", Card(apertures=True)), card)
        is_checked = self.is_vouched_for or "" not in self.tags
        source, weights = digest(str(self.source)), weight_hashes(facts)
        return Description(facts, hashes, weights, source, is_checked=is_checked, place=(self.source,))

    def start(self, device: torch.device) -> None:
        """Do nothing, since files need no loading."""

    def open(
        self, sample: Sample, inputs: Inputs | ClipInputs, device: torch.device
    ) -> AbstractContextManager[Prepared]:
        height, width = (inputs if isinstance(inputs, Inputs) else inputs.frame(0)).image.shape[1:]

        def predict(lens: int) -> Picture:
            key = image_id(int(sample.key), lens)
            if key not in self.members:
                raise BokehError("missing; add it, or give --scenes for a shorter run.")
            decoded = images.read_pixels(images.Member(self.members[key], self._read(self.members[key])))
            found = decoded.samples.shape
            if found[:2] != (height, width):
                raise BokehError(
                    f"is {found[1]} x {found[0]}, not {width} x {height}; "
                    "save it at the input's size, or give the export's --size."
                )
            picture = images.from_array(decoded.samples)
            if len(picture) == 4 and picture[3].min() < 1:
                raise BokehError("has transparent pixels; save it as RGB.")
            return Picture(picture[:3], file_format=stored_format(decoded.format, decoded.lossy))

        return nullcontext(Prepared(predict))


def _list(source: Path) -> list[str]:
    if source.is_dir():
        return [path.relative_to(source).as_posix() for path in walk(source)]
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
        check_member(source, member.filename, member.file_size, not stat.S_ISLNK(member.external_attr >> 16))
    return [member.filename for member in members]
