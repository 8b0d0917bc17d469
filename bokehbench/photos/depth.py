"""Disparity for a photo that has none: from a depth model, by default DPT (Ranftl et al. 2021), or a user's maps."""

import inspect
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from bokehbench import images
from bokehbench.base.folders import walk
from bokehbench.base.hashes import digest, sha256
from bokehbench.base.memory import release_memory
from bokehbench.base.switches import exact_float32
from bokehbench.catalogue import DEPTH_MODEL, DEPTH_REVISION
from bokehbench.errors import BokehError, describe, import_extra, log
from bokehbench.images.stems import Stems

_METRIC_TYPES = ("zoedepth", "glpn")  # of models that always predict distance. Others say so in their config, or not
_UPSIDE_DOWN = 0.25  # of the map's range: by how much more near the top must seem than the bottom, to draw a warning


class DepthSource(Protocol):
    @property
    def label(self) -> str:
        """It changes whenever the maps would."""

    def check(self, scenes: Sequence[Sequence[str]]) -> None:
        """Refuse now if it lacks a map. Each scene is given by the names that it goes by."""

    def __call__(self, image: Tensor, names: Sequence[str], device: torch.device) -> Tensor:
        """Disparity [H, W], up to a positive scale and a shift."""


@dataclass(frozen=True)
class DepthModel:
    place: str  # a Hugging Face hub name, or a folder
    revision: str | None
    label: str
    distance: bool = False  # it predicts distance, whatever its config says

    @classmethod
    def named(cls, text: str, distance: bool = False) -> "DepthModel":
        """`text` is a folder, or a hub name with an optional @REVISION."""
        inverted = ", inverted" if distance else ""
        if (folder := Path(text).resolve()).is_dir():  # a folder's name says nothing of what is in it
            content = digest(sorted(map(sha256, walk(folder))))
            return cls(str(folder), None, f"{folder.name}@{content[:8]}{inverted}", distance)
        name, _, revision = text.partition("@")
        revision = DEPTH_REVISION if text == DEPTH_MODEL else _commit_of(name, revision or None)
        is_published = (name, revision) == (DEPTH_MODEL, DEPTH_REVISION)
        return cls(name, revision, (name if is_published else f"{name}@{revision[:8]}") + inverted, distance)

    def check(self, scenes: Sequence[Sequence[str]]) -> None:
        """A model has a map for any photo."""

    @torch.no_grad()
    def __call__(self, image: Tensor, names: Sequence[str], device: torch.device) -> Tensor:
        processor, network = _load(self.place, self.revision)
        photo = images.to_array(image)
        with exact_float32():
            output = network.to(device)(pixel_values=_processed(processor, photo).to(device))
        raw = _without_padding(processor, output, photo).float().cpu()
        if not raw.isfinite().all():
            raise BokehError(f"{self.label} predicted NaN or infinity; give another --depth-model.")
        if self.distance or _predicts_distance(network.config):
            raw = 1 / raw.clamp(min=max(1e-3 * float(raw.max()), 1e-12))
        values = images.resize(raw[None], (image.shape[1], image.shape[2]))[0]
        top, *_, bottom = (float(part.median()) for part in values.chunk(4))
        if top - bottom > _UPSIDE_DOWN * float(values.max() - values.min()) and self.label != DEPTH_MODEL:
            remedy = "drop --depth" if self.distance else "if it predicts metres, give --depth to invert it"
            log.warning("%s takes the top of %s for much nearer than its bottom; %s", self.label, names[0], remedy)
        return values


def _commit_of(name: str, revision: str | None) -> str:
    from huggingface_hub import hf_hub_download

    try:
        return Path(hf_hub_download(name, "config.json", revision=revision)).parent.name
    except Exception as error:  # the hub client has error types of its own
        raise BokehError(f"cannot load the depth model {name} ({describe(error)}); check --depth-model.") from error


@lru_cache(maxsize=1)
def _load(place: str, revision: str | None) -> tuple[Any, Any]:
    transformers = import_extra("transformers", "depth", "predicting disparity")
    # The loader would advise retraining for any missing weight; the check below knows which ones matter.
    verbosity = transformers.logging.get_verbosity()
    transformers.logging.set_verbosity_error()
    try:
        processor = transformers.AutoImageProcessor.from_pretrained(place, revision=revision)
        loader = transformers.AutoModelForDepthEstimation
        network, report = loader.from_pretrained(place, revision=revision, output_loading_info=True)
    except Exception as error:  # the hub client and each file format have error types of their own
        raise BokehError(f"cannot load the depth model {place} ({describe(error)}); check --depth-model.") from error
    finally:
        transformers.logging.set_verbosity(verbosity)
    # Published DPT files leave out the first fusion layer's first unit, which never runs.
    if lacking := [key for key in report["missing_keys"] if "fusion_stage.layers.0.residual_layer1" not in key]:
        raise BokehError(f"{place} lacks weights such as {sorted(lacking)[0]}; give a whole depth model.")
    return processor, network.float().eval()


def forget_model() -> None:
    _load.cache_clear()
    release_memory()


def _processed(processor: Any, photo: np.ndarray) -> Tensor:
    return processor(images=photo, return_tensors="pt", input_data_format="channels_last")["pixel_values"].float()


def _without_padding(processor: Any, output: Any, photo: np.ndarray) -> Tensor:
    """[h, w]. Padding is where the processor gives the same for a black photo as for a white one."""
    finish = getattr(processor, "post_process_depth_estimation", None)
    if finish and "source_sizes" in inspect.signature(finish).parameters:  # ZoeDepth pads by mirroring, and undoes it
        return finish(output, source_sizes=[photo.shape[:2]])[0]["predicted_depth"]
    raw = output.predicted_depth[0]
    black, white = (_processed(processor, np.full_like(photo, level))[0, 0] for level in (0, 255))
    inside = black != white
    if inside.all():
        return raw
    rows, columns = (inside.any(axis).nonzero()[:, 0] for axis in (1, 0))
    return images.resize(raw[None], (len(inside), inside.shape[1]))[
        0, rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1
    ]


def _predicts_distance(config: Any) -> bool:
    return config.model_type in _METRIC_TYPES or getattr(config, "depth_estimation_type", "") == "metric"


@dataclass(frozen=True)
class MapFolder:
    """A user's own maps, each named after its scene."""

    maps: Stems
    label: str
    distance: bool = False

    @classmethod
    def at(cls, folder: Path, distance: bool = False) -> "MapFolder":
        maps = Stems.under(folder)
        content = digest(sorted((stem, list(map(sha256, paths))) for stem, paths in maps.paths.items()))
        return cls(maps, f"{maps.folder.name}@{content[:8]}" + (", inverted" if distance else ""), distance)

    def check(self, scenes: Sequence[Sequence[str]]) -> None:
        self.maps.require(scenes, "disparity map")

    def __call__(self, image: Tensor, names: Sequence[str], device: torch.device) -> Tensor:
        (path,) = self.maps.require([names], "disparity map")
        values = images.read_disparity(path, normalize=True, depth=self.distance)
        return images.fit_disparity(values, (image.shape[1], image.shape[2]), path)


def depth_source(maps: Path | None, model: str, distance: bool) -> DepthSource:
    if maps and model != DEPTH_MODEL:
        raise BokehError("--disparity DIR and --depth-model are two sources of depth; give one.")
    return MapFolder.at(maps, distance) if maps else DepthModel.named(model, distance)


def stretched(values: Tensor) -> Tensor:
    """To 0..1. A flat map becomes 0."""
    low, high = values.aminmax()
    return ((values - low) / (float(high - low) or 1)).clamp(0, 1)


def predict_disparity(image: Tensor, model: str, device: torch.device, distance: bool = False) -> Tensor:
    """One photo's map, stretched to 0..1."""
    try:
        values = DepthModel.named(model, distance)(image, ["the photo"], device)
    finally:
        forget_model()
    low, high = float(values.min()), float(values.max())
    if not high > low:
        raise BokehError(f"{model} predicted no depth for this photo; give a disparity file.")
    log.warning("%s: disparity = (prediction - %g) / %g", model, low, high - low)
    return stretched(values)
