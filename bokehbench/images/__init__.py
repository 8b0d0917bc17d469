"""The one place where pictures and disparity maps are read and written."""

from bokehbench.images.colour import UnusableCutout, read_cutout, read_photo, read_pixels
from bokehbench.images.decode import Member, decode, has_picture_suffix, is_picture
from bokehbench.images.disparity import fit_disparity, read_disparity, read_pair
from bokehbench.images.encode import (
    from_array,
    npy_bytes,
    png_bytes,
    quantise,
    resize,
    save_image,
    shape_at,
    shrink,
    shrink_picture,
    to_array,
)

__all__ = [
    "Member",
    "UnusableCutout",
    "decode",
    "fit_disparity",
    "from_array",
    "has_picture_suffix",
    "is_picture",
    "npy_bytes",
    "png_bytes",
    "quantise",
    "read_cutout",
    "read_disparity",
    "read_pair",
    "read_photo",
    "read_pixels",
    "resize",
    "save_image",
    "shape_at",
    "shrink",
    "shrink_picture",
    "to_array",
]
