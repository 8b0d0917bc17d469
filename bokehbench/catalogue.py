"""The built-in methods, described without importing them.

Raise a card's version whenever a change moves the method's pixels: results are filed under it.
"""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bokehbench.method import Card


@dataclass(frozen=True)
class Builtin:
    target: str
    card: Card
    options: dict[str, Any] = field(default_factory=dict)
    networks: tuple[str, ...] = ()


def _card(name: str, description: str, paper: str = "", learned: bool = False, version: str = "1") -> Card:
    data = "ray-traced scenes of the photo pack's train split" if learned else ""
    return Card(name=name, version=version, description=description, paper=paper, training_data=data)


_RETRAINED = "Re-implemented and retrained at compact size; not the authors' model."
_MPIB_OPTIONS = {
    "planes": 32,
    "inpainter": "classical",
    "normalise": True,
    "analytic": False,
    "largest_blur": 0.0,
}
_MPIB_NETWORKS = ("mpi-net", "aup-net", "inpainter")

BUILTINS = {
    spec.card.name: spec
    for spec in (
        Builtin(
            "bokehbench.baselines.gather:Gather",
            _card(
                "gather",
                "Each pixel averages a disc of its own radius. Re-implemented.",
                "Wadhwa et al. 2018",
            ),
        ),
        Builtin(
            "bokehbench.baselines.scatter:Scatter",
            _card(
                "scatter",
                "Each pixel spreads over a disc of its own radius. Re-implemented.",
                "Wadhwa et al. 2018",
            ),
        ),
        Builtin(
            "bokehbench.baselines.rvr:Rvr",
            _card("rvr", "Visible layers, not normalised. Rebuilt from a description.", "Zhang et al. 2019"),
        ),
        Builtin(
            "bokehbench.baselines.sterefo:Sterefo",
            _card("sterefo", "Overlapping visible layers, normalised. Re-implemented.", "Busam et al. 2019"),
            {"downsample": False},
        ),
        Builtin(
            "bokehbench.baselines.deeplens:DeepLens",
            _card("deeplens", f"Predicted kernels, guided upsampling. {_RETRAINED}", "Wang et al. 2018", True, "2"),
            networks=("deeplens",),
        ),
        Builtin(
            "bokehbench.baselines.deepfocus:DeepFocus",
            _card("deepfocus", f"One network, on a shrunk image. {_RETRAINED}", "Xiao et al. 2018", True, "2"),
            networks=("deepfocus",),
        ),
        Builtin(
            "bokehbench.mpib.method:Mpib",
            _card("mpib", f"Multiplane image, one inpainted background. {_RETRAINED}", "Peng et al. 2022", True, "2"),
            _MPIB_OPTIONS | {"backgrounds": 1},
            _MPIB_NETWORKS,
        ),
        Builtin(
            "bokehbench.mpib.method:Mpib",
            _card("mpib-3bg", f"Multiplane image, three backgrounds. {_RETRAINED}", "Peng et al. 2022", True, "2"),
            _MPIB_OPTIONS | {"backgrounds": 3},
            _MPIB_NETWORKS,
        ),
        Builtin("bokehbench.method:Identity", _card("identity", "Reference row: the input, unblurred.")),
    )
}
ORACLE = _card("oracle", "Reference row: the true hidden layers through Eq. 4.", "Peng et al. 2022")
REFERENCES = ("identity", "oracle")
EVERY_ROW = (*BUILTINS, "oracle")


def shipped_weights(network: str) -> Path:
    from importlib.resources import files

    package = "bokehbench.mpib" if network in _MPIB_NETWORKS else "bokehbench.baselines"
    return Path(str(files(package))) / "weights" / f"{network}.safetensors"
