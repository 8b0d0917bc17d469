"""Rendering a user's photograph: one lens, several, or a sweep of the focus."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import torch
from PIL import Image
from torch import Tensor

from bokehbench import images, registry
from bokehbench.base import files
from bokehbench.base.devices import pick_device
from bokehbench.base.parallel import progress
from bokehbench.errors import BokehError, describe, log
from bokehbench.images.encode import writer_for
from bokehbench.lens import Lens
from bokehbench.method import checked_output
from bokehbench.photos.depth import predict_disparity

_ANIMATIONS = {".gif": "GIF", ".webp": "WEBP", ".png": "PNG"}
_FRAME_MS = 100


@dataclass(frozen=True)
class Photo:
    image: Path
    disparity: Path | None
    normalize: bool = False
    depth: bool = False
    depth_model: str = ""

    def read(self, device: torch.device) -> tuple[Tensor, Tensor]:
        image = images.read_photo(self.image)
        if self.disparity is None:
            if self.normalize or self.depth:
                raise BokehError("--normalize and --depth describe a disparity file; give one.")
            return image, predict_disparity(image, self.depth_model, device)
        disparity = images.read_disparity(self.disparity, self.normalize, self.depth)
        return image, images.fit_disparity(disparity, (image.shape[1], image.shape[2]), self.disparity)


@dataclass(frozen=True)
class Shots:
    """Every blur with every focus. A sweep instead moves the focus between two of them, or over the whole scene."""

    blurs: Sequence[float]
    focuses: Sequence[float] = ()
    points: Sequence[tuple[int, int]] = ()  # (x, y) in the upright photo
    gamma: float = 2.2
    sweep: int = 0

    def lenses(self, disparity: Tensor) -> list[Lens]:
        focuses = [*self.focuses, *(focus_at(disparity, *point) for point in self.points)]
        if not all(0 <= focus <= 1 for focus in self.focuses):
            raise BokehError("--focus is a disparity from 0 (far) to 1 (near); or give --focus-at X,Y.")
        if self.sweep:
            if len(self.blurs) != 1 or len(focuses) not in (0, 2):
                raise BokehError("--sweep takes one --blur, and either no focus or the two to move between.")
            first, last = focuses or map(float, disparity.aminmax())
            focuses = torch.linspace(first, last, self.sweep).tolist()
        elif not focuses:
            raise BokehError("say what is sharp: give --focus F or --focus-at X,Y.")
        lenses = [Lens(blur, focus, self.gamma) for blur, focus in product(self.blurs, focuses)]
        for lens in lenses:
            lens.radius_px(torch.stack(disparity.aminmax()))  # refuses too large a blur before any work
        return lenses if self.sweep else list(dict.fromkeys(lenses))


def focus_at(disparity: Tensor, x: int, y: int) -> float:
    """The median disparity of the 5 x 5 pixels around a point."""
    height, width = disparity.shape
    if not (0 <= x < width and 0 <= y < height):
        raise BokehError(f"--focus-at {x},{y} is outside the photo, which is {width} x {height}.")
    focus = float(disparity[max(0, y - 2) : y + 3, max(0, x - 2) : x + 3].median())
    log.info("focus at %d,%d: disparity %.4f", x, y, focus)
    return focus


def render_photo(
    photo: Photo, shots: Shots, method: str, out: Path, weights: Sequence[Path] = (), device: str = "auto"
) -> list[Path]:
    """With several lenses, each file's name gains its blur and focus."""
    if not shots.sweep:
        writer_for(out)
    elif out.suffix.lower() not in _ANIMATIONS:
        raise BokehError(f"{out}: a sweep is an animation; end its name in {', '.join(_ANIMATIONS)}.")
    target = pick_device(device)
    image, disparity = photo.read(target)
    lenses, paths = shots.lenses(disparity), [out]
    if len(lenses) > 1 and not shots.sweep:
        paths = [out.with_stem(f"{out.stem}_blur{lens.blur:g}_focus{lens.focus:g}") for lens in lenses]
    for path, source in product(paths, filter(None, (photo.image, photo.disparity))):
        if path.exists() and path.samefile(source):
            raise BokehError(f"{path} is one of the inputs; give another --out.")
    pictures = progress(
        render_lenses(method, weights, image.to(target), disparity.to(target), lenses), len(lenses), "lenses"
    )
    if shots.sweep:
        frames = [Image.fromarray(images.to_array(picture)) for picture in pictures]
        with files.atomic(out) as file:
            rest = frames[1:] + frames[-2:0:-1]  # there and back
            frames[0].save(
                file,
                _ANIMATIONS[out.suffix.lower()],
                save_all=True,
                append_images=rest,
                duration=_FRAME_MS,
                loop=0,
            )
    else:
        for picture, path in zip(pictures, paths):
            images.save_image(picture, path)
    return paths


def render_lenses(
    name: str, weights: Sequence[Path], image: Tensor, disparity: Tensor, lenses: list[Lens]
) -> Iterator[Tensor]:
    method = registry.get_method(name, weights=weights)
    try:
        render = torch.no_grad()(method.prepare)(image, disparity)
        for lens in lenses:
            yield checked_output(torch.no_grad()(render)(lens), image.shape)
    except (Exception, SystemExit) as error:
        raise BokehError(f"{name}: {describe(error)}") from error
