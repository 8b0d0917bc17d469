"""Disparity for a photo that has none, from DPT (Ranftl et al. 2021), as in Peng et al. 2022."""

import torch
from torch import Tensor

from bokehbench import images
from bokehbench.errors import BokehError, describe, import_extra, log


@torch.no_grad()
def predict_disparity(image: Tensor, model: str, device: torch.device) -> Tensor:
    """`model` is a Hugging Face hub name or a folder. DPT's output has no scale, so it is stretched to 0..1."""
    transformers = import_extra("transformers", "depth", "predicting disparity")
    # The loader would advise retraining for any missing weight; the check below knows which ones matter.
    verbosity = transformers.logging.get_verbosity()
    transformers.logging.set_verbosity_error()
    try:
        processor = transformers.AutoImageProcessor.from_pretrained(model)
        network, report = transformers.DPTForDepthEstimation.from_pretrained(model, output_loading_info=True)
    except Exception as error:  # the hub client and each file format have error types of their own
        raise BokehError(
            f"cannot load the depth model {model} ({describe(error)}); give a disparity file, or --depth-model."
        ) from error
    finally:
        transformers.logging.set_verbosity(verbosity)
    # Published DPT files leave out the first fusion layer's first unit, which never runs.
    if lacking := [key for key in report["missing_keys"] if "fusion_stage.layers.0.residual_layer1" not in key]:
        raise BokehError(f"{model} lacks weights such as {sorted(lacking)[0]}; give a DPT depth model.")
    pixels = processor(images=images.to_array(image), return_tensors="pt")["pixel_values"]
    raw = network.to(device).eval()(pixel_values=pixels.to(device)).predicted_depth.float().cpu()
    values = images.resize(raw, (image.shape[1], image.shape[2]))[0]
    low, high = float(values.min()), float(values.max())
    if not high > low:
        raise BokehError(f"{model} predicted no depth for this photo; give a disparity file.")
    log.warning("%s: disparity = (prediction - %g) / %g", model, low, high - low)
    return ((values - low) / (high - low)).clamp(0, 1)
