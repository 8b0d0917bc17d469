"""Starting Mitsuba, and describing our lens to it."""

import math
from typing import Any

from bokehbench.errors import BokehError, describe, import_extra, log
from bokehbench.protocol.aperture import ROUND
from bokehbench.protocol.lens import Lens

_OLDEST_LLVM = 16  # with 15, Mitsuba aborts the process


def compiled_mitsuba(cuda: bool = False) -> Any:
    """Return Mitsuba with a vectorised variant set.

    That is CUDA's if it is asked for and found, and otherwise LLVM's.
    """
    mitsuba = import_extra("mitsuba", "mitsuba", "the mitsuba back end")
    import drjit

    if cuda:
        try:
            mitsuba.set_variant("cuda_ad_rgb")
            return mitsuba
        except (ImportError, AttributeError) as error:
            log.warning("Mitsuba finds no CUDA (%s), so it runs on the CPU", describe(error))
    if not drjit.has_backend(drjit.JitBackend.LLVM) or drjit.detail.llvm_version()[0] < _OLDEST_LLVM:
        raise BokehError(
            f"Mitsuba needs LLVM {_OLDEST_LLVM} or later on a CPU; install it (Debian's libllvm19), and name its "
            "library in DRJIT_LIBLLVM_PATH if it is not found."
        )
    mitsuba.set_variant("llvm_ad_rgb")
    return mitsuba


def thin_lens(lens: Lens, width: int, height: int, focal_px: float, samples: int) -> dict[str, Any]:
    """Return a camera at the origin that looks along +z, in a world whose disparity is 1 / z."""
    if lens.blur and lens.aperture != ROUND:
        raise BokehError("Mitsuba's aperture is round only; trace other shapes with the cpu back end.")
    optics = {"type": "perspective"}
    if lens.blur:
        optics = {"type": "thinlens", "aperture_radius": lens.blur / focal_px, "focus_distance": 1 / lens.focus}  # type: ignore[dict-item]
    return optics | {
        "fov": math.degrees(2 * math.atan(width / 2 / focal_px)),
        "fov_axis": "x",
        "sampler": {"type": "multijitter", "sample_count": samples},
        "film": {"type": "hdrfilm", "width": width, "height": height, "rfilter": {"type": "box"}},
    }
