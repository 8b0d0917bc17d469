"""Disparity for a photo that has none: from a depth model, by default DPT (Ranftl et al. 2021), or a user's maps."""

import inspect
import re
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
from bokehbench.errors import BokehError, describe, import_extra, log
from bokehbench.images.decoded import Decoded
from bokehbench.images.readings import doubt, misreading
from bokehbench.images.stems import Stems
from bokehbench.methods.catalogue import DEPTH_MODEL, DEPTH_REVISION
from bokehbench.protocol.reading import AS_IT_IS, EACH_READING, Reading

_OF_DISTANCE = ("zoedepth", "glpn", "prompt_depth_anything")
_OF_DISPARITY = ("dpt", "depth_anything", "depth_pro")  # unless their config says otherwise


class DepthSource(Protocol):
    @property
    def label(self) -> str:
        """Return the source's name, which changes whenever its maps would."""

    @property
    def reading(self) -> Reading: ...

    def __call__(self, image: Tensor, file: Path | None, device: torch.device, turned: int = 1) -> Tensor:
        """Return disparity [H, W], up to a positive scale and a shift. `turned` is the photo's EXIF orientation."""

    def files(self, scenes: Sequence[Sequence[str]]) -> Sequence[Path | None]:
        """Return each scene's map, if they are files. A scene is given by the names that it goes by."""


@dataclass(frozen=True)
class DepthModel:
    place: str  # a Hugging Face hub name, or a folder
    revision: str | None
    label: str
    reading: Reading = AS_IT_IS  # it overrules the model's config

    @classmethod
    def named(cls, text: str, reading: Reading = AS_IT_IS) -> "DepthModel":
        """`text` is a folder, or a hub name with an optional @REVISION."""
        if (folder := Path(text).resolve()).is_dir():  # a folder's name says nothing of what is in it
            content = digest(sorted(map(sha256, walk(folder))))
            return cls(str(folder), None, f"{folder.name}@{content[:8]}{reading.suffix}", reading)
        name, _, revision = text.partition("@")
        revision = DEPTH_REVISION if text == DEPTH_MODEL else _commit_of(name, revision or None)
        is_published = (name, revision) == (DEPTH_MODEL, DEPTH_REVISION)
        return cls(name, revision, (name if is_published else f"{name}@{revision[:8]}") + reading.suffix, reading)

    def files(self, scenes: Sequence[Sequence[str]]) -> Sequence[Path | None]:
        return [None] * len(scenes)

    def __call__(self, image: Tensor, file: Path | None, device: torch.device, turned: int = 1) -> Tensor:
        values = self.predict(image, device)
        self.warn_if_swapped(values)
        return images.resize(values[None], (image.shape[1], image.shape[2]))[0]

    def warn_if_swapped(self, values: Tensor) -> None:
        """Check the map of a user's model as one from a file is checked, since its type may not say what it gives."""
        if self.place != DEPTH_MODEL and (guess := doubt(stretched(values).numpy(), self.reading)):
            log.warning("%s: %s", self.label, guess)

    @torch.no_grad()
    def predict(self, image: Tensor, device: torch.device) -> Tensor:
        """Return disparity of any scale and shift, at the size at which the model predicts it."""
        processor, network = _load(self.place, self.revision)
        reading = self.reading if self.reading.says_which_way else _reading_of(network.config, self.label)
        photo = images.to_array(image)
        with exact_float32():
            output = network.to(device)(pixel_values=_processed(processor, photo).to(device))
        raw = output.predicted_depth.float()
        if not raw.isfinite().all():
            raise BokehError(f"{self.label} predicted NaN or infinity; give another --depth-model.")
        values = raw.cpu().numpy()
        if reason := misreading(Decoded(values, "model"), values, reading, any_scale=True):
            raise BokehError(f"the map of {self.label} {reason}.")
        if reading.depth:  # before any enlarging, which may undershoot to zero beside an edge
            raw = 1 / raw.clamp(min=max(1e-3 * float(raw.max()), 1e-12))
        output.predicted_depth = raw = -raw if reading.invert else raw
        return _without_padding(processor, output, photo).clamp(*raw.aminmax()).cpu()


def _reading_of(config: Any, label: str) -> Reading:
    """The DPT models on DINOv2 were trained on NYU and KITTI, in metres."""
    backbone = getattr(getattr(config, "backbone_config", None), "model_type", "")
    is_metric = getattr(config, "depth_estimation_type", "") == "metric"
    if is_metric or config.model_type in _OF_DISTANCE or (config.model_type, backbone) == ("dpt", "dinov2"):
        return Reading(depth=True)
    if config.model_type not in _OF_DISPARITY:
        raise BokehError(
            f"we do not know what a model of the type {config.model_type} gives; for {label}, give {EACH_READING}."
        )
    if re.search("(?<![a-z])metric", label.lower()):
        raise BokehError(
            f"{label} is named like a model of distances, but its config says disparity; give {EACH_READING}."
        )
    return Reading(as_disparity=True)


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
    """Cut the padding off a map. It is where the processor gives the same for a black photo as for a white one."""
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


@dataclass(frozen=True)
class MapFiles:
    """A user's own maps: a folder of them, each named after its scene, or the ones that a list names."""

    maps: Stems | Sequence[Path]
    label: str
    reading: Reading = AS_IT_IS

    @classmethod
    def under(cls, folder: Path, reading: Reading) -> "MapFiles":
        maps = Stems.under(folder)
        content = digest(sorted((stem, list(map(sha256, paths))) for stem, paths in maps.paths.items()))
        return cls(maps, f"{maps.folder.name}@{content[:8]}{reading.suffix}", reading)

    @classmethod
    def listed(cls, paths: Sequence[Path], reading: Reading) -> "MapFiles":
        return cls(paths, f"list@{digest(list(map(sha256, paths)))[:8]}{reading.suffix}", reading)

    def files(self, scenes: Sequence[Sequence[str]]) -> Sequence[Path | None]:
        return self.maps.require(scenes, "disparity map") if isinstance(self.maps, Stems) else self.maps

    def __call__(self, image: Tensor, file: Path | None, device: torch.device, turned: int = 1) -> Tensor:
        assert file
        values = images.read_disparity(file, self.reading, any_scale=True, turned=turned)
        return images.fit_disparity(values, (image.shape[1], image.shape[2]), file)


def depth_source(maps: Path | None, model: str, reading: Reading) -> DepthSource:
    if maps and model != DEPTH_MODEL:
        raise BokehError("--disparity DIR and --depth-model are two sources of depth; give one.")
    return MapFiles.under(maps, reading) if maps else DepthModel.named(model, reading)


def stretched(values: Tensor) -> Tensor:
    """Stretch a map to 0..1. A flat map becomes 0."""
    low, high = values.aminmax()
    return ((values - low) / (float(high - low) or 1)).clamp(0, 1)
