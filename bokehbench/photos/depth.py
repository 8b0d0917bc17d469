"""Disparity for a photo that has none, from DPT (Ranftl et al. 2021), as in Peng et al. 2022."""

from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from bokehbench import images
from bokehbench.base.memory import release_memory
from bokehbench.base.switches import exact_float32
from bokehbench.errors import BokehError, describe, import_extra, log


@lru_cache(maxsize=1)
def _load(model: str) -> tuple[Any, Any]:
    transformers = import_extra("transformers", "depth", "predicting disparity")
    # The loader would advise retraining for any missing weight; the check below knows which ones matter.
    verbosity = transformers.logging.get_verbosity()
    transformers.logging.set_verbosity_error()
    try:
        processor = transformers.AutoImageProcessor.from_pretrained(model)
        network, report = transformers.DPTForDepthEstimation.from_pretrained(model, output_loading_info=True)
    except Exception as error:  # the hub client and each file format have error types of their own
        raise BokehError(f"cannot load the depth model {model} ({describe(error)}); check --depth-model.") from error
    finally:
        transformers.logging.set_verbosity(verbosity)
    # Published DPT files leave out the first fusion layer's first unit, which never runs.
    if lacking := [key for key in report["missing_keys"] if "fusion_stage.layers.0.residual_layer1" not in key]:
        raise BokehError(f"{model} lacks weights such as {sorted(lacking)[0]}; give a DPT depth model.")
    return processor, network.eval()


def forget_model() -> None:
    _load.cache_clear()
    release_memory()


@torch.no_grad()
def estimate(image: Tensor, model: str, device: torch.device) -> Tensor:
    """Disparity [H, W] up to a scale and a shift. `model` is a Hugging Face hub name or a folder."""
    processor, network = _load(model)
    pixels = processor(images=images.to_array(image), return_tensors="pt")["pixel_values"]
    with exact_float32():
        raw = network.to(device)(pixel_values=pixels.to(device)).predicted_depth.float().cpu()
    if not raw.isfinite().all():
        raise BokehError(f"{model} predicted NaN or infinity; give another --depth-model.")
    return images.resize(raw, (image.shape[1], image.shape[2]))[0]


def predict_disparity(image: Tensor, model: str, device: torch.device) -> Tensor:
    """The estimate, stretched to 0..1."""
    try:
        values = estimate(image, model, device)
    finally:
        forget_model()
    low, high = float(values.min()), float(values.max())
    if not high > low:
        raise BokehError(f"{model} predicted no depth for this photo; give a disparity file.")
    log.warning("%s: disparity = (prediction - %g) / %g", model, low, high - low)
    return ((values - low) / (high - low)).clamp(0, 1)
