"""Exact pairs: those whose list gives each lens. Their pictures and maps are stored as they are."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from torch import Tensor

from bokehbench import images
from bokehbench.errors import BokehError
from bokehbench.formats.examples import Example
from bokehbench.images import arrays
from bokehbench.images.colour import Shot
from bokehbench.images.disparity import as_its_photo_lies
from bokehbench.images.readings import misreading
from bokehbench.photos.pairs.layouts import PairedScene
from bokehbench.protocol.reading import Reading

_AS_IT_IS = "with blur and focus in the list, a map is used as it is"


def check_options(scenes: Sequence[PairedScene], reading: Reading) -> None:
    """Refuse whatever would part a map from the blur and focus that were given for it."""
    if not scenes[0].map:
        raise BokehError(
            "the list gives blur and focus, which mean nothing without the maps that they were set for; "
            "add a map column, or give --disparity DIR."
        )
    if reading.depth or reading.invert or reading.normalize:
        raise BokehError(f"{_AS_IT_IS}; drop {reading.flags[0]}, and save each map as disparity in 0..1.")
    if any(scene.mask for scene in scenes):
        raise BokehError("the list gives each focus, so a mask has nothing to set; drop the masks.")


def read_map(scene: PairedScene, photo: Shot, reading: Reading) -> Tensor:
    """Read a map without stretching it or filling it in, and check that the scene's lenses suit it."""
    assert scene.map
    decoded = images.decode(scene.map, "disparity")
    samples = decoded.samples
    if decoded.is_distance or (samples.shape[2] > 2 and np.ptp(samples[..., :3], axis=2).any()):
        raise BokehError(f"{scene.map}: holds distances or colours, and {_AS_IT_IS}; save grey disparity in 0..1.")
    grey = as_its_photo_lies(samples[..., 0], scene.map, reading, photo.orientation if decoded.orientation == 1 else 1)
    try:
        if grey.shape != photo.image.shape[1:]:
            raise BokehError(f"its size is not that of {scene.photo.name}, and {_AS_IT_IS}; save the two at one size.")
        disparity = arrays.as_disparity(arrays.as_tensor(grey, "the map"))
        if misreading(decoded, disparity.numpy(), reading, any_scale=False):
            raise BokehError("it looks like distances, or disparity on another scale; if not, give --as-disparity.")
        for target in scene.targets:
            assert target.lens
            target.lens.radius_px(disparity)  # refuses a radius over the limit
    except BokehError as error:
        raise BokehError(f"{scene.map}: {error}") from error
    return disparity


def as_example(
    scene: PairedScene, photo: Tensor, disparity: Tensor, truths: Sequence[Tensor], size: int | None
) -> Example:
    """Make an example of a scene whose lenses are given. `size` shrinks the pictures, and the blur with them."""
    height, width = disparity.shape
    scale = min(1.0, (size or max(height, width)) / max(height, width))
    lenses = [
        replace(target.lens, blur=target.lens.blur * scale, f_number=target.f_number)
        for target in scene.targets
        if target.lens
    ]
    if size and scale < 1:
        shape = images.shape_at((height, width), size)
        photo = images.shrink_picture(photo, shape, lenses[0].gamma)
        truths = [images.shrink_picture(truth, shape, lens.gamma) for truth, lens in zip(truths, lenses)]
        disparity = images.shrink(disparity[None], shape)[0]
    return Example(photo, disparity, lenses, truths)
