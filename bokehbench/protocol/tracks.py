"""The tracks. A track says what a method is given, and each track has boards of its own.

A new one needs a function that makes a scene's disparity map, an entry in TRACKS, and no other edit.
"""

import re
from dataclasses import dataclass, replace
from typing import Any, Self

CLEAN, ABLATION, ESTIMATED, MAPS, PHOTO_ONLY = "clean", "ablation", "estimated", "maps", "photo-only"
# What a method can be given in the place of the photo, and the function that turns a scene into that form. The probe
# calls a method with each of them, and the replay renders each of their jobs.
SHARP, BLURRED = "sharp", "blurred"
INPUTS = {SHARP: "", BLURRED: "bokehbench.harness.refocused:refocused"}
# What a target asks for where the input is blurred, or what the lens does in a clip; and its heading in a table.
JOBS = {
    "sharp": "Deblurring",
    "aperture": "Another aperture",
    "focus": "Another focus",
    "follow": "Follow focus",
    "pull": "Focus pull",
    "open": "Opening aperture",
}
_REFOCUSING = "The input is blurred already, by a lens that the method is told of."
_STORED = re.compile(rf"(?:({'|'.join(INPUTS)})\+)?([^:]*?)(?::(.*?))?(?:@(\d{{1,5}})px)?", re.DOTALL)


@dataclass(frozen=True)
class TrackKind:
    """One way of making the disparity map. The title and the sentence may hold {} for the track's argument."""

    name: str
    title: str
    sentence: str
    make_map: Any = None  # a function (feed, dataset, sample), or its module:name. Without one, the set's own map
    word: str = ""  # the value of --disparity that selects it
    has_source: bool = False  # it starts from the maps of a depth model or of a folder, which are cached
    # The same as `make_map` for a clip; see harness/maps.py. A track that has only the first refuses clips.
    make_clip_maps: Any = None


_MAPS = "bokehbench.harness.maps:"
_FITTED = "It is scaled and shifted to fit the true one, so that the lens keeps its meaning."


def _corrupted(name: str, title: str, how: str) -> TrackKind:
    sentence = f"Every method gets the true depth map, {how}."
    return TrackKind(name, title, sentence, _MAPS + "corrupted_map", make_clip_maps=_MAPS + "corrupted_maps")


TRACKS = (
    TrackKind(CLEAN, "Each set", "Every method gets the set's own depth map.", word="true"),
    TrackKind(
        ESTIMATED,
        "Disparity estimated by {}",
        f"Every method gets a depth model's map. {_FITTED}",
        _MAPS + "fitted_map",
        word="estimated",
        has_source=True,
        make_clip_maps=_MAPS + "fitted_maps",
    ),
    TrackKind(
        MAPS,
        "Disparity from the maps in {}",
        f"Every method gets a user's own map. {_FITTED}",
        _MAPS + "fitted_map",
        has_source=True,
        make_clip_maps=_MAPS + "fitted_maps",
    ),
    TrackKind(
        PHOTO_ONLY,
        "From the photo alone",
        "A method gets the photo, a focus point and the aperture. One that needs depth gets it from {}.",
        _MAPS + "stretched_map",
        word="none",
        has_source=True,
    ),
    _corrupted("noise", "Depth map with noise of {}", "with Gaussian noise whose standard deviation is {}"),
    _corrupted("blur", "Depth map blurred by {} px", "blurred by a Gaussian whose standard deviation is {} px"),
    _corrupted("dilate", "Depth map dilated by {} px", "changed so that near things grow by {} px on each side"),
    _corrupted("erode", "Depth map eroded by {} px", "changed so that near things shrink by {} px on each side"),
    _corrupted(
        "flicker", "Depth map that flickers by {}", "with a new gain and smooth offset of size {} in each frame"
    ),
    TrackKind(ABLATION, "Ablations of mpib", "MPIB with one part changed at a time."),
)


def track_kinds() -> dict[str, TrackKind]:
    return {kind.name: kind for kind in TRACKS}


@dataclass(frozen=True)
class Track:
    """What a method is given. Results store it as `[<given>+]<kind>[:<argument>][@<size>px]`."""

    kind: str = CLEAN
    argument: str = ""
    size: int | None = None  # of the long side, if the pictures are shrunk
    given: str = SHARP  # one of INPUTS

    @classmethod
    def parse(cls, stored: str) -> Self:
        given, kind, argument, size = _STORED.fullmatch(stored).groups()  # type: ignore[union-attr]
        return cls(kind, argument or "", int(size) if size else None, given or SHARP)

    def __str__(self) -> str:
        given = "" if self.given == SHARP else f"{self.given}+"
        argument = f":{self.argument}" if self.argument else ""
        size = f"@{self.size}px" if self.size else ""
        return given + self.kind + argument + size

    @property
    def entry(self) -> TrackKind:
        """Return its entry in TRACKS. Rows of a later release may be of a kind that has none."""
        return track_kinds().get(self.kind) or TrackKind(self.kind, str(self), "This release does not know this track.")

    @property
    def is_blurred(self) -> bool:
        return self.given == BLURRED

    @property
    def has_true_focus(self) -> bool:
        """Say whether a lens's `focus` is the dataset's, and not a value of an estimated map."""
        return self.kind != PHOTO_ONLY

    @property
    def keeps_the_truth(self) -> bool:
        """Say whether the lenses and regions are the dataset's own."""
        return not self.size and self.given == SHARP

    @property
    def label(self) -> str:
        """Return the few words that follow a set's name in the name of a board."""
        if not self.is_blurred:
            return str(self)
        depth = "" if self.kind == CLEAN else str(replace(self, size=None, given=SHARP))
        return ", ".join(filter(None, ("refocusing", depth, f"{self.size} px" if self.size else "")))

    @property
    def title(self) -> str:
        title = self.entry.title.replace("{}", self.argument)
        if self.is_blurred:
            title = "Refocusing" if self.kind == CLEAN else f"{title}, refocusing"
        return f"{title}, at {self.size} px" if self.size else title

    @property
    def sentence(self) -> str:
        sentence = self.entry.sentence.replace("{}", self.argument)
        if self.is_blurred:
            sentence = f"{_REFOCUSING} {sentence}"
        return f"{sentence} Pictures and blur are shrunk to {self.size} px." if self.size else sentence
