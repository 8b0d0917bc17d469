"""Rendering a user's photograph: one lens, several, or a sweep of the focus."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, nullcontext
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import torch
from PIL import Image
from torch import Tensor

from bokehbench import images, registry
from bokehbench.aperture import ROUND, Aperture
from bokehbench.base import files
from bokehbench.base.devices import pick_device
from bokehbench.base.progress import in_detail, progress
from bokehbench.errors import BokehError, log
from bokehbench.images.encode import writer_for
from bokehbench.isolation import Runner, Surroundings, open_method
from bokehbench.lens import Lens
from bokehbench.method import check_aperture
from bokehbench.optics.focus import described_lenses, focus_at
from bokehbench.photos.depth import predict_disparity

_ANIMATIONS = {".gif": "GIF", ".webp": "WEBP", ".png": "PNG"}
_FRAME_MS = 100
_QUICK_PIXELS = 2**18  # a smaller photo is done before a progress bar could be read


@dataclass(frozen=True)
class Photo:
    image: Path
    disparity: Path | None
    normalize: bool = False
    depth: bool = False
    invert: bool = False
    depth_model: str = ""

    def read(self, device: torch.device) -> tuple[Tensor, Tensor]:
        if self.disparity is not None:
            return images.read_pair(self.image, self.disparity, self.normalize, self.depth, self.invert)
        if self.normalize or self.invert:
            raise BokehError("--normalize and --invert describe a disparity file; give one.")
        image = images.read_photo(self.image)
        return image, predict_disparity(image, self.depth_model, device, self.depth)


@dataclass(frozen=True)
class Shots:
    """Every blur with every focus. A sweep instead moves the focus between two of them, or over the whole scene."""

    blurs: Sequence[float]
    focuses: Sequence[float] = ()
    points: Sequence[tuple[int, int]] = ()  # (x, y) in the upright photo
    gamma: float = 2.2
    sweep: int = 0
    aperture: Aperture = ROUND

    def lenses(self, disparity: Tensor) -> list[Lens]:
        focuses = [*self.focuses, *(_focus_at(disparity, *point) for point in self.points)]
        if not all(0 <= focus <= 1 for focus in self.focuses):
            raise BokehError("--focus is a disparity from 0 (far) to 1 (near); or give --focus-at X,Y.")
        if self.sweep:
            if len(self.blurs) != 1 or len(focuses) not in (0, 2):
                raise BokehError("--sweep takes one --blur, and either no focus or the two to move between.")
            first, last = focuses or map(float, disparity.aminmax())
            focuses = torch.linspace(first, last, self.sweep).tolist()
        elif not focuses:
            raise BokehError("say what is sharp: give --focus F or --focus-at X,Y.")
        points = {} if self.sweep else dict(zip(focuses[len(self.focuses) :], self.points))
        settings = product(self.blurs, focuses)
        lenses = [Lens(blur, focus, self.gamma, self.aperture, points.get(focus)) for blur, focus in settings]
        for lens in lenses:
            lens.radius_px(torch.stack(disparity.aminmax()))  # refuses too large a blur before any work
        return list(described_lenses(lenses if self.sweep else list(dict.fromkeys(lenses)), disparity))


def _focus_at(disparity: Tensor, x: int, y: int) -> float:
    height, width = disparity.shape
    if not (0 <= x < width and 0 <= y < height):
        raise BokehError(f"--focus-at {x},{y} is outside the photo, which is {width} x {height}.")
    focus = focus_at(disparity, x, y)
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
    with closing(open_renderer(method, weights, target)) as runner:
        pictures = progress(render_lenses(runner, image, disparity, lenses), len(lenses), "lenses")
        if shots.sweep:
            _save_animation([Image.fromarray(images.to_array(picture)) for picture in pictures], out)
        else:
            for picture, path in zip(pictures, paths):
                images.save_image(picture, path)
    return paths


def _save_animation(frames: list[Image.Image], out: Path) -> None:
    rest = frames[1:] + frames[-2:0:-1]  # there and back
    with files.atomic(out) as file:
        kind = _ANIMATIONS[out.suffix.lower()]
        frames[0].save(file, kind, save_all=True, append_images=rest, duration=_FRAME_MS, loop=0)


def open_renderer(name: str, weights: Sequence[Path], device: torch.device) -> Runner:
    return open_method(name, registry.weights_for([name], weights), device, Surroundings())


def render_lenses(runner: Runner, image: Tensor, disparity: Tensor, lenses: list[Lens]) -> Iterator[Tensor]:
    """Prepares at once, showing its progress; each lens is rendered when it is asked for."""
    name, card = runner.facts().name, runner.facts().card

    def named(call: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return call(*arguments)
        except BokehError as error:
            raise BokehError(f"{name}: {error}") from error

    named(check_aperture, card, lenses[0])
    if disparity.numel() > _QUICK_PIXELS:
        log.info("%s: preparing %d x %d pixels", name, *disparity.shape[::-1])
    with in_detail() if disparity.numel() > _QUICK_PIXELS else nullcontext():
        named(runner.prepare, image, disparity if card.needs_disparity else None)
    return (named(runner.render, lens)[0] for lens in lenses)
