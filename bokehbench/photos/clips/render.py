"""Rendering a clip, with a focus that follows its subject or is pulled from one to another."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from pathlib import Path

import numpy as np
from torch import Tensor

from bokehbench import images
from bokehbench.base.hashes import digest, sha256
from bokehbench.base.progress import meter, progress
from bokehbench.errors import BokehError, log
from bokehbench.images.encode import can_write
from bokehbench.images.original import ANIMATIONS, Original
from bokehbench.images.video import is_video_name
from bokehbench.images.video_writer import CONTAINERS
from bokehbench.optics.focus import described_lenses
from bokehbench.photos.clips.footage import Footage
from bokehbench.photos.clips.survey import Survey, survey
from bokehbench.photos.clips.windows import Take, render_windows, windows_for
from bokehbench.photos.clips.writing import FrameWriter, VideoWriter, frame_files
from bokehbench.photos.depth import forget_model
from bokehbench.photos.job import Inputs, Job, Outputs, Settings, started
from bokehbench.photos.masking import with_subject_at
from bokehbench.photos.running import calling
from bokehbench.photos.shots import Shots, check_inside, usual_blur
from bokehbench.protocol.aperture import Aperture, reach
from bokehbench.protocol.lens import Lens, check_radius


@dataclass(frozen=True)
class Timing:
    rate: Fraction | None = None  # frames a second, of a folder
    pull: tuple[float, float] | None = None  # the seconds between which the focus or the blur moves


def render_clip(inputs: Inputs, outputs: Outputs, settings: Settings, timing: Timing) -> None:
    """Render a video file or a folder of frames, into a video file or a folder of frames."""
    out, shots = outputs.picture, settings.shots
    _check_request(inputs, outputs, shots, timing)
    is_file = out.suffix.lower() in CONTAINERS
    footage = Footage.open(inputs, outputs, settings.reading, timing.rate, in_srgb=is_file)
    for point in shots.points:
        check_inside(footage.shape, *point)
    share = _pulled_share(footage.seconds, timing.pull)
    with started(settings) as job:
        opening = _opening_lenses(footage, job)
        key = digest(job.key(not footage.maps), repr(timing), str(outputs), list(map(sha256, footage.files)))
        writer = VideoWriter(footage, out, key) if is_file else FrameWriter(footage, out, key)
        map_files = frame_files(footage, outputs.disparity, key) if outputs.disparity else []
        if writer.done:
            log.info("%d of %d frames were rendered already, with the same settings", writer.done, len(footage))
        if writer.done == len(footage):
            return writer.write(iter(()))

        scenes = (still.scene for still in footage.stills(job, warns=True))
        found = survey(footage, progress(scenes, len(footage), "depth and focus"), shots.points)
        forget_model()
        focuses = _between(shots.focuses or list(found.focuses), share)
        blurs = _between([lens.blur for lens in opening], share)
        lenses = [replace(opening[0], blur=blur, focus=focus) for blur, focus in zip(blurs, focuses)]
        writer.write(_rendered(footage, job, found, lenses, writer.done, map_files))


def _check_request(inputs: Inputs, outputs: Outputs, shots: Shots, timing: Timing) -> None:
    out, focuses = outputs.picture, len(shots.focuses) + len(shots.points)
    is_other_file = can_write(out) or is_video_name(out) or out.suffix.lower() in ANIMATIONS
    if is_other_file and out.suffix.lower() not in CONTAINERS:
        raise BokehError(f"{out}: a clip is written as {', '.join(CONTAINERS)} or a folder of frames; rename it.")
    if outputs.disparity and (outputs.disparity.suffix.lower() in (".png", ".npy") or outputs.disparity == out):
        raise BokehError(f"--save-disparity {outputs.disparity}: for a clip, give a folder of its own.")
    if shots.sweep or shots.source_blur is not None:
        raise BokehError("--sweep and --source-blur are for photos; to pull a clip's focus, give --focus-at twice.")
    if len(shots.blurs) > 2 or focuses > 2 or (shots.focuses and shots.points):
        raise BokehError("a clip takes --blur once or twice, and either --focus or --focus-at once or twice.")
    if inputs.mask and focuses:
        raise BokehError("in a clip, the focus follows the subject of --mask; leave out --focus and --focus-at.")
    if timing.pull and max(len(shots.blurs), focuses) < 2:
        raise BokehError("--pull says when the lens changes; give two focuses or two blurs to move between.")


def _opening_lenses(footage: Footage, job: Job) -> list[Lens]:
    """Return a lens for each blur, and refuse what the method cannot render before any frame is read."""
    shots = job.settings.shots
    aperture = shots.aperture
    if job.runner.facts().card.apertures:
        aperture = _for_pixels_of(footage, aperture)
    blurs = shots.blurs or [usual_blur(footage.shape, aperture)]
    if not shots.blurs:
        log.info("picked: --blur %g", blurs[0])
    lenses = [Lens(blur, 0, shots.gamma, aperture) for blur in blurs]
    with calling(job.runner, lenses[0]):
        check_radius(max(blurs) * reach(aperture))
    return lenses


def _for_pixels_of(footage: Footage, aperture: Aperture) -> Aperture:
    """Squeeze the aperture for pixels that are not square, so that balls are round once a player has stretched them."""
    stretch = float(footage.video.pixel_aspect) ** (-1 if footage.video.orientation > 4 else 1)
    return replace(aperture, squeeze=aperture.squeeze * stretch)


def _pulled_share(seconds: np.ndarray, pull: tuple[float, float] | None) -> np.ndarray:
    """Return how far the pull has come at each frame, from 0 to 1. It starts and stops gently, as a hand does."""
    start, stop = pull or (0, seconds[-1] or 1)
    if pull and not (0 <= start < seconds[-1] and start < stop < math.inf):
        raise BokehError(f"--pull is {start:g},{stop:g}; give a start before the end, within 0 to {seconds[-1]:.2f} s.")
    share = ((seconds - start) / (stop - start)).clip(0, 1)
    return share**2 * (3 - 2 * share)


def _between(values: Sequence[float | np.ndarray], share: np.ndarray) -> np.ndarray:
    return values[0] + share * (values[-1] - values[0])


def _rendered(
    footage: Footage, job: Job, found: Survey, lenses: list[Lens], start: int, map_files: Sequence[Path]
) -> Iterator[tuple[Tensor, Original]]:
    """Yield the finished picture of each frame from the number `start` on."""
    windows = windows_for(found.shots, math.prod(footage.shape), job.runner.facts().card.video, start)
    first = windows[0].start

    def takes() -> Iterator[Take]:
        for number, (scene, original) in enumerate(footage.stills(job, first), first):
            disparity = found.disparity(number, scene.disparity)
            if map_files:
                images.save_disparity(disparity, map_files[number])
            if scene.mask is not None:
                disparity = with_subject_at(disparity, scene.mask, lenses[number].focus)
            (lens,) = described_lenses([lenses[number]], disparity)
            yield Take(scene._replace(disparity=disparity, grain=found.grains[number]), lens, original)

    # A window's frames come all at once, so only the last of them tells how much time is left.
    ends = {*(window.start for window in windows), len(footage)}
    with meter("frames", len(footage), start) as report:
        for number, (take, picture) in enumerate(render_windows(job.runner, takes(), windows), first):
            if number >= start:
                if number + 1 in ends:
                    report(number + 1)
                yield job.finished(picture, take.scene, take.lens, seed=number), take.original
