"""The metrics, described without importing them. A new one needs a file and an entry in METRICS, and no other edit.

Raise a metric's version whenever a change moves its values: they are stored under it.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from importlib import import_module
from typing import Annotated, Any, Final, Literal

from pydantic import Field

from bokehbench.base.records import Record
from bokehbench.protocol.regions import BAND, Region, region_names

NAME_PATTERN = r"^[A-Za-z][A-Za-z0-9_]{0,39}$"
# What a metric looks at: one picture, a clip's step from one frame to the next, or a whole clip.
Span = Literal["frame", "transition", "clip"]
FRAME: Final = "frame"
TRANSITION: Final = "transition"
CLIP: Final = "clip"
_VARIANT = "+"  # joins a version and the tag of unusual weights
# The tables' other columns, whose names no metric may take.
_FACTS = """
    dataset dataset_id protocol track suite boards beside_longer fitted ranked_by scenes images method title marks
    rank status samples origin shipped version weights description paper code parameters training_data
    needs_disparity release date notes lossy hardware prepare_seconds lens_seconds seconds id scene lens blur focus
    focus_layer f_number job file_format
"""


class Column(Record):
    """One metric over the frame or over one region. Results store these, so a table needs none of the code."""

    metric: Annotated[str, Field(pattern=NAME_PATTERN)]
    version: str
    label: str
    lower_is_better: bool = False
    digits: Annotated[int, Field(ge=0, le=12)] = 4
    unit: str = ""
    region: Annotated[str, Field(pattern=r"^[a-z]*$")] = ""
    where: str = ""  # the region's title
    span: Span = FRAME  # A transition's value is on the row of its first frame, so a clip's last row has none.

    @property
    def name(self) -> str:
        return f"{self.metric}_{self.region}" if self.region else self.metric

    @property
    def key(self) -> str:
        """Values are stored under it, so those of two versions never mix."""
        return f"{self.name}@{self.version}"

    @property
    def heading(self) -> str:
        return f"{self.label}-{self.region}" if self.region else self.label

    @property
    def title(self) -> str:
        return f"{self.label} {self.where}".strip()

    @property
    def has_unusual_weights(self) -> bool:
        return _VARIANT in self.version

    @property
    def sign(self) -> int:
        """Return 1 if a higher score is better, and otherwise -1."""
        return -1 if self.lower_is_better else 1

    def figure(self, value: float | None, sign: str = "") -> str:
        """Write a score as tables print it. A user's metric may be of any magnitude, so it gets significant digits."""
        if value is None or math.isnan(value):
            return ""
        style = "f" if self.metric in known_metrics() else "g"
        return f"{value:{sign}#.{self.digits}{style}}".rstrip(".")


@dataclass(frozen=True)
class Metric:
    """`source` is a module's name, or an object like one. It has:

    - `against(truth)`, which returns a function of the prediction that gives a map [H, W], or else a number;
    - optionally `finish(mean)`, from a mean of the map to the score;
    - optionally `variant(device)`, which loads what it needs. It returns "" for the usual weights, a tag for any
      others, or None if the metric cannot run now.

    A metric of transitions has `between(error, next_error, flow)` in the place of `against`. An error is a frame's
    prediction minus its truth. A metric of whole clips is itself a function of the prediction and the truth.
    """

    name: str
    label: str
    source: Any
    version: str = "1"
    lower_is_better: bool = False
    gives_map: bool = True  # which is also averaged over each region
    digits: int = 4
    unit: str = ""
    usual: bool = False  # scored without being asked for
    required: bool = False  # a row that lacks it is damaged
    bounds: tuple[float, float] = (0.0, math.inf)  # of the values that it can give
    cite: str = ""  # a key of `leaderboard/references.bib`
    span: Span = FRAME
    needs_flow: bool = False  # it follows the true motion, and its map counts only where the surface stays visible

    @property
    def code(self) -> Any:
        return import_module(self.source) if isinstance(self.source, str) else self.source

    def columns(self, regions: Iterable[Region]) -> list[Column]:
        facts = {key: getattr(self, key) for key in ("version", "label", "lower_is_better", "digits", "unit", "span")}
        places = [("", ""), *((region.name, region.title) for region in regions if self.gives_map)]
        return [Column(metric=self.name, region=name, where=title, **facts) for name, title in places]

    def suits(self, is_clips: bool, has_flow: bool) -> bool:
        """Say whether it can be scored on a dataset."""
        return (is_clips or self.span == FRAME) and (has_flow or not self.needs_flow)

    def version_with(self, variant: str) -> str:
        return f"{self.version}{_VARIANT}{variant}" if variant else self.version


PSNR = Metric(
    "psnr", "PSNR", "bokehbench.metrics.psnr", digits=2, unit="dB", usual=True, required=True, bounds=(0, 100)
)
METRICS = (
    PSNR,
    Metric("ssim", "SSIM", "bokehbench.metrics.ssim", usual=True, required=True, bounds=(-1, 1), cite="wang2004ssim"),
    Metric(
        "lpips",
        "LPIPS",
        "bokehbench.metrics.lpips",
        lower_is_better=True,
        gives_map=False,
        usual=True,
        cite="zhang2018perceptual",
    ),
    Metric(
        "steadiness",
        "Steadiness",
        "bokehbench.metrics.steadiness",
        digits=2,
        unit="dB",
        usual=True,
        required=True,
        bounds=(-6.03, 100),  # An error may change by as much as 2.
        span=TRANSITION,
        needs_flow=True,
    ),
    Metric(
        "rm",
        "RM",
        "bokehbench.metrics.rm",
        lower_is_better=True,
        gives_map=False,
        digits=5,
        usual=True,
        required=True,
        bounds=(0, 2),
        span=TRANSITION,
    ),
    Metric("flip", "FLIP", "bokehbench.metrics.flip", lower_is_better=True, bounds=(0, 1), cite="andersson2020flip"),
    Metric(
        "dists",
        "DISTS",
        "bokehbench.metrics.dists",
        lower_is_better=True,
        gives_map=False,
        bounds=(0, 2),
        cite="ding2020iqa",
    ),
)
# The five of protocol 1. Every table has a place for them.
USUAL_COLUMNS = tuple(column for metric in METRICS[:3] for column in metric.columns([BAND]))


def known_metrics() -> dict[str, Metric]:
    return {metric.name: metric for metric in METRICS}


def usual_metrics(optional: bool = True, is_clips: bool = False, has_flow: bool = False) -> list[Metric]:
    usual = [metric for metric in METRICS if metric.usual and metric.suits(is_clips, has_flow)]
    return [metric for metric in usual if optional or metric.required]


def is_required(column: Column) -> bool:
    return any(metric.required and metric.name == column.metric for metric in METRICS)


def is_standard(column: Column) -> bool:
    """Return whether a column is of a built-in metric as this release computes it."""
    return any((metric.name, metric.version) == (column.metric, column.version) for metric in METRICS)


def is_outdated(column: Column) -> bool:
    """Say whether it is of a built-in metric whose version has been raised since."""
    metric = known_metrics().get(column.metric)
    return metric is not None and metric.version != column.version.partition(_VARIANT)[0]


def is_taken_column(name: str) -> bool:
    """Return whether a user's metric of this name could be confused with another column."""
    endings = tuple(f"_{ending}" for ending in ("low", "high", *region_names()))
    return name.lower() in (*_FACTS.split(), *known_metrics()) or name.endswith(endings)


def in_order(columns: Iterable[Column]) -> list[Column]:
    """Sort columns with the built-in metrics first, and each metric's whole frame before its regions."""
    places = {metric.name: place for place, metric in enumerate(METRICS)}
    return sorted(
        columns, key=lambda c: (places.get(c.metric, len(places)), c.metric, c.region not in ("", BAND.name), c.region)
    )
