"""The published suites: which sets and tracks are ranked together, and by what. A new one needs only an entry here."""

from dataclasses import dataclass
from typing import NamedTuple

from bokehbench.base.names import as_printed
from bokehbench.formats.rows import RunRecord
from bokehbench.methods.catalogue import DEPTH_MODEL
from bokehbench.protocol.tracks import BLURRED, CLEAN, PHOTO_ONLY, Track

LITE_SCENES = 20


class TestSet(NamedTuple):
    name: str
    dataset_id: str
    scenes: int
    sentence: str  # what its scenes show, to follow its name
    packs: tuple[str, ...]  # that `generate` needs for it
    scenes_of: str = ""  # another set that shows the same scenes
    frame: tuple[int, int] = (1024, 1024)


class Part(NamedTuple):
    set: TestSet
    track: str = CLEAN
    scenes: int | None = None  # if fewer than the set has

    @property
    def length(self) -> int:
        return self.scenes or self.set.scenes

    def holds(self, record: RunRecord) -> bool:
        return (self.set.dataset_id, self.track) == (record.dataset_id, record.track)


@dataclass(frozen=True)
class Suite:
    """Once released, its parts and its ranking never change."""

    name: str
    title: str
    sentence: str
    parts: tuple[Part, ...]
    rank_by: str  # a column
    beside: tuple[str, ...] = ()  # the columns that its short tables also show
    guide: str = "protocol.md#suites"  # the page of the docs that says more
    card: str = ""  # a line that an entry's card needs


_CONSTANT = TestSet(
    "test-constant",
    "5187b1e6629c7b7a",
    100,
    "has three flat cut-outs of photographs in front of a background, each at one depth.",
    ("photos",),
)
_VARYING = TestSet(
    "test-varying",
    "070d51cf96445340",
    100,
    "has the scenes of test-constant, with each cut-out slanted so that its depth varies.",
    ("photos",),
    scenes_of="test-constant",
)
_SOLID = TestSet(
    "test-solid",
    "c6a76fdcee90371b",
    50,
    "has solid objects, such as people, plants and chairs, on a floor in front of a photograph.",
    ("photos", "meshes"),
)
_LIGHTS = TestSet(
    "test-lights",
    "1f3bb859520ebd2d",
    40,
    "has solid objects in front of lamps at night, or of bright sky behind trees by day.",
    ("meshes",),
)
_SHAPES = TestSet(
    "test-shapes",
    "5ec0758b6a261ced",
    20,
    "has the first 20 scenes of test-lights, seen through apertures that are polygons or ovals.",
    ("meshes",),
    scenes_of="test-lights",
)
_VIDEO = TestSet(
    "test-video",
    "90e8bda10eb8f31b",
    12,
    "has clips of solid objects, some of which move, seen by a hand-held camera.",
    ("photos", "meshes"),
    frame=(1024, 576),
)
_VIDEO_LIGHTS = TestSet(
    "test-video-lights",
    "b5fecd8d5fcd0006",
    8,
    "has such clips at night, in front of lamps.",
    ("meshes",),
    frame=(1024, 576),
)
_PHOTO_512 = str(Track(PHOTO_ONLY, DEPTH_MODEL, 512))
_BLURRED_512 = str(Track(CLEAN, size=512, given=BLURRED))

SUITES = (
    Suite(
        "occlusion",
        "Edges",
        "This suite tests how well a method blurs at the outlines of near objects.",
        (Part(_CONSTANT), Part(_VARYING), Part(_SOLID)),
        rank_by="psnr_ob",
        beside=("psnr", "lpips"),
    ),
    Suite(
        "lights",
        "Highlights",
        "This suite tests how well a method makes bokeh balls from overexposed lamps and sky.",
        (Part(_LIGHTS),),
        rank_by="psnr_hl",
        beside=("ssim_hl",),
        guide="scenes.md#scenes-with-lights",
    ),
    Suite(
        "shapes",
        "Aperture shapes",
        "This suite tests bokeh balls through polygons and ovals, for the methods that take an aperture's shape.",
        (Part(_SHAPES),),
        rank_by="psnr_hl",
        beside=("ssim_hl",),
        guide="scenes.md#aperture-shapes",
        card="apertures = true",
    ),
    Suite(
        "photo-only",
        "Photo only",
        "This suite tests how well a method blurs a picture without the true depth, as it must for a real photograph.",
        (Part(_SOLID, _PHOTO_512, LITE_SCENES), Part(_LIGHTS, _PHOTO_512, LITE_SCENES)),
        rank_by="psnr",
        beside=("ssim", "lpips"),
        guide="protocol.md#the-photo-only-track",
    ),
    Suite(
        "refocus",
        "Refocusing",
        "This suite tests how well a method refocuses a blurred picture, blurs it further, or sharpens it.",
        (Part(_SOLID, _BLURRED_512, LITE_SCENES), Part(_LIGHTS, _BLURRED_512, LITE_SCENES)),
        rank_by="psnr",
        beside=("ssim", "lpips"),
        guide="refocusing.md",
    ),
    Suite(
        "video",
        "Video",
        "This suite tests how well a method blurs a clip in which the camera, the objects and the lens all change.",
        (Part(_VIDEO), Part(_VIDEO_LIGHTS)),
        rank_by="psnr",
        beside=("steadiness",),
        guide="video.md",
    ),
)
VIDEO_SUITE = SUITES[5]  # every board of clips shows the scores that this one does
USUAL_SUITE = SUITES[0]  # a board that is in no suite, and whose dataset does not say, is ranked as this one is
REFOCUS_SUITE = SUITES[4]  # every board whose input is blurred is ranked as this one is


def official_sets() -> dict[str, TestSet]:
    """Return the test sets by their dataset ids."""
    return {part.set.dataset_id: part.set for suite in SUITES for part in suite.parts}


def suite_of(record: RunRecord) -> Suite | None:
    return next((suite for suite in SUITES if any(part.holds(record) for part in suite.parts)), None)


def full_length(record: RunRecord) -> int | None:
    """Return the scenes of a test set's full board, which its suite may keep below the set's.

    For any other set, return None.
    """
    lengths = [part.length for suite in SUITES for part in suite.parts if part.holds(record)]
    known = official_sets().get(record.dataset_id)
    return min([*lengths, known.scenes]) if known else None


def board_lengths(record: RunRecord, asked: int) -> list[int]:
    """Return the scenes of a run's board, and those of the lite board beside a longer board of a test set."""
    full = full_length(record)
    scenes = min(asked, full or asked)
    return [scenes, LITE_SCENES] if full and scenes > LITE_SCENES else [scenes]


def set_name(name: str, dataset_id: str) -> str:
    """A test set has its own name whatever its folder calls it, and no other set is printed under that name alone."""
    sets = official_sets()
    if dataset_id in sets:
        return sets[dataset_id].name
    is_taken = any(as_printed(name) == one.name for one in sets.values())
    return f"{name} (unofficial, id {dataset_id[:8]})" if is_taken else name


def scene_family(dataset_id: str) -> str:
    """Return a set's family. Sets of one family show the same scenes."""
    known = official_sets().get(dataset_id)
    return known.scenes_of or known.name if known else dataset_id
