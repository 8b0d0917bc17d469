"""The report of an import: what was fitted to each pair, and contact sheets on which to check it."""

import csv
import io
from collections.abc import Sequence
from pathlib import Path

import torch
from PIL import Image, ImageDraw
from torch import Tensor

from bokehbench import images
from bokehbench.base import files
from bokehbench.base.markup import spreadsheet
from bokehbench.base.records import Record
from bokehbench.errors import log, some
from bokehbench.formats.results import image_id
from bokehbench.formats.shards import scene_key
from bokehbench.photos.pairs.fitting import SMALL_PX, TargetFit

MOST_MISFIT = 0.35
_CAPTION_PX, _SCENES_A_SHEET = 22, 10


class PairReport(Record):
    file: str
    f_number: float | None
    blur: float
    focus: float
    gain: tuple[float, ...]
    shift: tuple[int, int]
    misfit: float
    fits_badly: bool


class SceneReport(Record):
    format_version: int = 1
    pairs: tuple[PairReport, ...]


def _path(out: Path, scene: int, suffix: str) -> Path:
    return out / "fits" / f"{scene_key(scene)}{suffix}"


def save_scene(
    out: Path, scene: int, report: SceneReport, photo: Tensor, disparity: Tensor, point: tuple[int, int], fit: TargetFit
) -> None:
    """One strip of the sheet, for the scene's most blurred target. `point` is the focus point in `photo`."""
    shape, pair = (fit.picture.shape[1], fit.picture.shape[2]), max(report.pairs, key=lambda pair: pair.blur)
    small = [images.shrink(picture, shape) for picture in (photo, disparity.expand(3, -1, -1))]
    strip = Image.new("RGB", (4 * SMALL_PX, shape[0] + _CAPTION_PX), "white")
    strip.paste(Image.fromarray(images.to_array(torch.cat([*small, fit.picture, fit.target], 2))), (0, _CAPTION_PX))
    pen, scale = ImageDraw.Draw(strip), shape[1] / photo.shape[2]
    for left in (0, shape[1]):
        pen.circle((left + point[0] * scale, _CAPTION_PX + point[1] * scale), 6, outline="red", width=2)
    gain, warning = " ".join(f"{value:.2f}" for value in pair.gain), "   FITS BADLY" if pair.fits_badly else ""
    caption = f"{scene_key(scene)}  {pair.file}:  photo, disparity, fitted blur, target.   Blur {pair.blur:.1f}, "
    caption += f"focus {pair.focus:.2f}, gain {gain}, shift {pair.shift}, misfit {pair.misfit:.2f}{warning}"
    pen.text((4, 3), caption, "red" if pair.fits_badly else "black", font_size=15)
    with files.atomic(_path(out, scene, ".jpg")) as file:
        strip.save(file, "JPEG", quality=92)
    report.save(_path(out, scene, ".json"))


def write_report(out: Path, scenes: int) -> None:
    """fits.csv, and a sheet for every ten scenes. Pairs that fit badly are named, and stay in the set."""
    done, rows, bad = [scene for scene in range(scenes) if _path(out, scene, ".json").is_file()], [], []
    for scene in done:
        for lens, pair in enumerate(SceneReport.load(_path(out, scene, ".json")).pairs):
            facts = pair.f_number, pair.blur, pair.focus, *pair.gain, *pair.shift, pair.misfit, pair.fits_badly
            rows.append([image_id(scene, lens), spreadsheet(pair.file), *facts])
            if pair.fits_badly:
                bad.append(pair.file)
    head = ["id", "file", "f_number", "blur", "focus", "gain_red", "gain_green", "gain_blue", "shift_x", "shift_y"]
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows([[*head, "misfit", "fits_badly"], *rows])
    files.write(out / "fits.csv", text.getvalue())
    for number in sorted({scene // _SCENES_A_SHEET for scene in done}):
        strips = [_path(out, scene, ".jpg") for scene in done if scene // _SCENES_A_SHEET == number]
        _stack(strips, out / f"contact-sheet-{number:02d}.jpg")
    if bad:
        log.warning(
            "%s: no lens fits well, so the two shots may be misaligned; kept, and marked in fits.csv", some(bad, 10)
        )


def _stack(paths: Sequence[Path], out: Path) -> None:
    strips = [Image.open(io.BytesIO(path.read_bytes())) for path in paths]
    sheet, top = Image.new("RGB", (strips[0].width, sum(strip.height for strip in strips))), 0
    for strip in strips:
        sheet.paste(strip, (0, top))
        top += strip.height
    with files.atomic(out) as file:
        sheet.save(file, "JPEG", quality=90)
