"""The built-in methods, described without importing them. A new one needs an entry here, and no other edit.

Raise a card's version whenever a change moves the method's pixels: results are filed under it.
"""

from dataclasses import dataclass, field
from importlib.resources import files as package_files
from pathlib import Path
from typing import Any

from bokehbench.protocol.method import Card


@dataclass(frozen=True)
class Network:
    """A network of a method. Its shipped weights are `weights/<name>.safetensors`, beside its Task's module."""

    name: str
    task: str  # module:class. Empty if only its authors' files can run
    runs_with: dict[str, Any] = field(default_factory=dict)  # the options without which its method leaves it out
    builds_on: str = ""  # a trained network that its Task needs
    foreign_suffixes: tuple[str, ...] = ()  # of other people's files that can take its place
    authors: tuple["AuthorsFile", ...] = ()  # which together take its place
    learns_from_estimates: bool = False  # its Task uses a depth model's maps, where the scenes have them

    @property
    def file_names(self) -> list[str]:
        return [self.name, *(file.name for file in self.authors)]


@dataclass(frozen=True)
class AuthorsFile:
    """A checkpoint that the authors released, known by one tensor: its name, and its shape if that is needed."""

    name: str
    tensor: str
    shape: tuple[int, ...] = ()


@dataclass(frozen=True)
class Release:
    """What a method is with its authors' files."""

    version: str
    all_or_none: bool = False  # their networks do not work beside ours
    defaults: dict[str, Any] = field(default_factory=dict)  # of options, where theirs differ
    runs_their_code: bool = False  # from a user's clone


@dataclass(frozen=True)
class Option:
    default: bool | int | float | str
    words: str  # for a row's title, when it has another value. They may hold {} for that value
    takes_function: bool = False  # of a user's, as file.py:attr
    version: int = 1  # of a step. A later one joins the version of every method that takes the step


# The steps that every built-in method takes first, if their options ask.
RECOVERY = Network("highlights", "bokehbench.baselines.highlights.task:HighlightsTask", runs_with={"highlights": True})
SHARPENING = Network("sharpen", "bokehbench.baselines.sharpen.task:SharpenTask", runs_with={"sharpen": True})
STEPS = (SHARPENING, RECOVERY)
STEP_OPTIONS = {
    "sharpen": Option(False, "sharpening"),
    "highlights": Option(False, "highlight recovery", version=2),
    "temporal": Option(False, "steadying"),  # It has no network, and makes a video method.
}


@dataclass(frozen=True)
class Builtin:
    """`target` is called with the options as keywords, after the files of its networks if it has any."""

    target: str  # module:class
    card: Card
    options: dict[str, Option] = field(default_factory=dict)
    networks: tuple[Network, ...] = ()
    without_networks: str = ""  # how it renders when its options leave every network out
    variants: tuple[str, ...] = ()  # options that have a row of their own on the board
    title: str = ""  # its proper name, for a paper
    cite: str = ""  # a key of `leaderboard/references.bib`
    retrained: bool = False  # its networks are our compact copies of other people's
    saw_solid: bool = False  # its networks learned from solid scenes too
    release: Release | None = None

    @property
    def is_adapter(self) -> bool:
        """Return whether it runs the authors' code as it is, with none of our steps."""
        return bool(self.release and self.release.runs_their_code)

    @property
    def takes_steps(self) -> bool:
        """Return whether our steps can go before it.

        They work on one picture, so a method that takes whole clips has none.
        """
        return not (self.is_adapter or self.card.video)

    @property
    def every_option(self) -> dict[str, Option]:
        return self.options | STEP_OPTIONS if self.takes_steps else self.options

    @property
    def every_network(self) -> tuple[Network, ...]:
        return (*self.networks, *STEPS) if self.takes_steps else self.networks


_RETRAINED = "Re-implemented and retrained at compact size; not the authors' model."
_LAYERED_DATA = "ray-traced scenes of the photo pack's train split"
_MIXED_DATA = "ray-traced layered and solid scenes of the packs' train split"


_MPIB_FILES = (
    AuthorsFile("mpinet", "decoder.embedder.conv.conv.weight"),
    AuthorsFile("aupnet", "conv_alpha.conv.conv.weight"),
    AuthorsFile("inpnet", "model.1.ffc.convl2l.weight"),
)


def _mpib(name: str, title: str, description: str, backgrounds: int) -> Builtin:
    is_released = backgrounds == 1
    mpinet, aupnet, inpnet = ((file,) if is_released else () for file in _MPIB_FILES)
    return Builtin(
        "bokehbench.mpib.method:build",
        Card(
            name=name,
            version="3",
            description=f"{description} {_RETRAINED}",
            paper="Peng et al. 2022",
            training_data=_LAYERED_DATA,
            apertures=True,
        ),
        options={
            "planes": Option(32, "{} planes"),
            "inpainter": Option("classical", "{} inpainter", takes_function=True),
            "normalise": Option(True, "not normalised"),
            "analytic": Option(False, "analytic planes"),
            "largest_blur": Option(0.0, "made for blur {}"),
            "backgrounds": Option(backgrounds, "{} backgrounds"),
        },
        networks=(
            Network("mpi-net", "bokehbench.mpib.tasks:MpiNetTask", runs_with={"analytic": False}, authors=mpinet),
            Network(
                "aup-net",
                "bokehbench.mpib.tasks:AupNetTask",
                runs_with={"analytic": False},
                builds_on="mpi-net",
                authors=aupnet,
            ),
            Network(
                "inpainter",
                "bokehbench.mpib.inpainter_task:InpainterTask",
                runs_with={"inpainter": "network"},
                foreign_suffixes=(".onnx", ".pt", ".jit", ".ts"),
                authors=inpnet,
            ),
        ),
        without_networks="with analytic planes",
        title=title,
        cite="peng2022mpib",
        retrained=True,
        release=Release("1", all_or_none=True, defaults={"inpainter": "network"}) if is_released else None,
    )


_ENTRIES = (
    Builtin(
        "bokehbench.baselines.gather:Gather",
        Card(
            name="gather",
            version="1",
            description="Each pixel averages a disc of its own radius. Re-implemented.",
            paper="Wadhwa et al. 2018",
            apertures=True,
        ),
        title="Gather",
        cite="wadhwa2018synthetic",
    ),
    Builtin(
        "bokehbench.baselines.scatter:Scatter",
        Card(
            name="scatter",
            version="1",
            description="Each pixel spreads over a disc of its own radius. Re-implemented.",
            paper="Wadhwa et al. 2018",
            apertures=True,
        ),
        title="Scatter",
        cite="wadhwa2018synthetic",
    ),
    Builtin(
        "bokehbench.baselines.rvr:Rvr",
        Card(
            name="rvr",
            version="1",
            description="Visible layers, not normalised. Rebuilt from a description.",
            paper="Zhang et al. 2019",
            apertures=True,
        ),
        title="RVR",
        cite="zhang2019synthetic",
    ),
    Builtin(
        "bokehbench.baselines.sterefo:Sterefo",
        Card(
            name="sterefo",
            version="1",
            description="Overlapping visible layers, normalised. Re-implemented.",
            paper="Busam et al. 2019",
            apertures=True,
        ),
        options={"downsample": Option(False, "downsampled")},
        title="SteReFo",
        cite="busam2019sterefo",
    ),
    Builtin(
        "bokehbench.baselines.deeplens.method:DeepLens",
        Card(
            name="deeplens",
            version="2",
            description=f"Predicted kernels, guided upsampling. {_RETRAINED}",
            paper="Wang et al. 2018",
            training_data=_LAYERED_DATA,
        ),
        networks=(Network("deeplens", "bokehbench.baselines.deeplens.task:DeepLensTask"),),
        retrained=True,
        title="DeepLens",
        cite="wang2018deeplens",
    ),
    Builtin(
        "bokehbench.baselines.deepfocus.method:DeepFocus",
        Card(
            name="deepfocus",
            version="2",
            description=f"One network, on a shrunk image. {_RETRAINED}",
            paper="Xiao et al. 2018",
            training_data=_LAYERED_DATA,
        ),
        networks=(Network("deepfocus", "bokehbench.baselines.deepfocus.task:DeepFocusTask"),),
        retrained=True,
        title="DeepFocus",
        cite="xiao2018deepfocus",
    ),
    _mpib("mpib", "MPIB", "Multiplane image, one inpainted background.", backgrounds=1),
    _mpib("mpib-3bg", "MPIB, 3 backgrounds", "Multiplane image, three backgrounds.", backgrounds=3),
    Builtin(
        "bokehbench.baselines.bokehme.method:BokehMe",
        Card(
            name="bokehme",
            version="1",
            description=f"Scatter, and two networks where it fails. {_RETRAINED}",
            paper="Peng et al., CVPR 2022",
            training_data=_MIXED_DATA,
        ),
        networks=(
            Network(
                "bokehme",
                "bokehbench.baselines.bokehme.task:BokehMeTask",
                authors=(
                    AuthorsFile("arnet", "conv0.conv.weight", (128, 17, 3, 3)),
                    AuthorsFile("iunet", "conv0.conv.weight", (64, 20, 3, 3)),
                ),
            ),
        ),
        retrained=True,
        saw_solid=True,
        title="BokehMe",
        cite="peng2022bokehme",
        release=Release("2"),
    ),
    Builtin(
        "bokehbench.baselines.parallax.method:Parallax",
        Card(
            name="parallax",
            version="3",
            description="Warps the photo to many aperture points, and draws lamps as balls. Small networks mend the "
            "map's edges and the picture's. Our own.",
            training_data=_MIXED_DATA,
            apertures=True,
        ),
        options={"network": Option(True, "warp alone")},
        networks=(
            Network(
                "parallax",
                "bokehbench.baselines.parallax.task:ParallaxTask",
                runs_with={"network": True},
                builds_on="outlines",
                learns_from_estimates=True,
            ),
            Network(
                "outlines",
                "bokehbench.baselines.outlines.task:OutlinesTask",
                runs_with={"network": True},
                learns_from_estimates=True,
            ),
        ),
        without_networks="with the warp alone",
        variants=("network=false",),
        saw_solid=True,
        title="Parallax",
        cite="bokehbench",
    ),
    Builtin(
        "bokehbench.protocol.method:Identity",
        Card(name="identity", version="1", description="Reference row: the input, unblurred.", apertures=True),
        title="Input",
    ),
)
_ADAPTERS = (
    Builtin(
        "bokehbench.baselines.bokehlicious:Bokehlicious",
        Card(
            name="bokehlicious",
            description="One network, from the photo and an f-number. Give --weights with a checkpoint in your clone.",
            paper="Seizinger et al. 2025",
            code="https://github.com/TimSeizinger/Bokehlicious",
            needs_disparity=False,
        ),
        options={"f_number": Option(0.0, "always f/{}")},
        networks=(Network("bokehlicious", "", authors=(AuthorsFile("checkpoint", "in_stage_2.weight"),)),),
        title="Bokehlicious",
        cite="seizinger2025bokehlicious",
        release=Release("2", all_or_none=True, runs_their_code=True),
    ),
)
BUILTINS = {spec.card.name: spec for spec in _ENTRIES}  # which run with no file of the user's
ADAPTERS = {spec.card.name: spec for spec in _ADAPTERS}
ORACLE = Card(
    name="oracle",
    version="1",
    description="Reference row: the true hidden layers through Eq. 4.",
    paper="Peng et al. 2022",
    apertures=True,
)
RUNNABLE = tuple(row for name, spec in BUILTINS.items() for row in (name, *(f"{name},{v}" for v in spec.variants)))
EVERY_ROW = (*RUNNABLE, "oracle")
DEPTH_MODEL = "Intel/dpt-large"  # the estimator of Peng et al. 2022
DEPTH_REVISION = "bc15f29aa3a80d532f2ed650b5e16ac48d8958f9"  # of that model, on which the published rows were scored


def known_methods() -> dict[str, Builtin]:
    return BUILTINS | ADAPTERS


def networks() -> dict[str, Network]:
    """Return the networks that we train, by name."""
    return {network.name: network for spec in BUILTINS.values() for network in spec.every_network}


def shipped_weights(network: str) -> Path:
    package = networks()[network].task.rpartition(".")[0]
    return Path(str(package_files(package))) / "weights" / f"{network}.safetensors"
