"""The report of an import: what was fitted to each pair, and contact sheets on which to check it."""

import csv
import io
from collections.abc import Sequence
from pathlib import Path

import torch
from PIL import Image, ImageDraw

from bokehbench import images
from bokehbench.base import files
from bokehbench.base.markup import spreadsheet
from bokehbench.base.progress import progress
from bokehbench.formats.results import image_id
from bokehbench.formats.shards import Dataset, Sample
from bokehbench.photos.pairs.fitting import GAMMA, SMALL_PX, SmallPhoto

_CAPTION_PX, _SCENES_A_SHEET = 22, 10
_HEADS = ["id", "file", "f_number", "blur", "focus", "gain_red", "gain_green", "gain_blue", "shift_x", "shift_y"]
_HEADS += ["scale", "degrees", "misfit", "fits_badly"]


def write_report(dataset: Dataset) -> list[str]:
    """fits.csv, and a sheet for every ten scenes, from the shards alone. Returns the files that fit badly."""
    rows, strips, bad = [], [], []
    for scene, sample in enumerate(progress(iter(dataset), len(dataset), "contact sheets")):
        for number, (lens, fit) in enumerate(zip(sample.lenses, sample.meta.fits)):
            place = *map(round, fit.shift), fit.scale, fit.degrees
            facts = lens.f_number, lens.blur, lens.focus, *fit.gain, *place, fit.misfit, fit.fits_badly
            rows.append([image_id(scene, number), spreadsheet(fit.file), *facts])
            bad += [fit.file] * fit.fits_badly
        strips.append(_strip(sample))
        if len(strips) == _SCENES_A_SHEET or scene == len(dataset) - 1:
            _stack(strips, dataset.folder / f"contact-sheet-{scene // _SCENES_A_SHEET:02d}.jpg")
            strips.clear()
    csv.writer(text := io.StringIO()).writerows([_HEADS, *rows])
    files.write(dataset.folder / "fits.csv", text.getvalue())
    return bad


def _strip(sample: Sample) -> Image.Image:
    """For the target that fits badly, or else the most blurred one. The last two pictures are as they are scored."""
    number = max(range(len(sample.lenses)), key=lambda n: (sample.meta.fits[n].fits_badly, sample.lenses[n].blur))
    lens, fit, window = sample.lenses[number], sample.meta.fits[number], sample.window(number)
    small = SmallPhoto(sample.image, sample.disparity)
    pictures = [small.light ** (1 / GAMMA), small.depth.expand(3, -1, -1)]
    for picture in (small.under(lens) ** (1 / GAMMA), images.shrink(sample.bokeh(number), small.shape)):
        pictures.append(torch.zeros_like(picture))
        window.crop(pictures[-1]).copy_(window(picture))
    strip = Image.new("RGB", (4 * SMALL_PX, small.shape[0] + _CAPTION_PX), "white")
    strip.paste(Image.fromarray(images.to_array(torch.cat(pictures, 2))), (0, _CAPTION_PX))
    pen = ImageDraw.Draw(strip)
    assert lens.focus_point
    x, y = (place / small.scale for place in lens.focus_point)
    for left in (0, small.shape[1]):
        pen.circle((left + x, _CAPTION_PX + y), 6, outline="red", width=2)
    caption = (
        f"{sample.key}  {' '.join(fit.file.split())}:  photo, disparity, fitted blur, target.   Blur {lens.blur:.1f}, "
        f"focus {lens.focus:.2f}, gain {' '.join(f'{value:.2f}' for value in fit.gain)}, "
        f"shift {fit.shift[0]:.1f} {fit.shift[1]:.1f}, scale {fit.scale:.3f}, turn {fit.degrees:.2f}, "
        f"misfit {fit.misfit:.2f}{'   FITS BADLY' * fit.fits_badly}"
    )
    pen.text((4, 3), caption, "red" if fit.fits_badly else "black", font_size=15)
    return strip


def _stack(strips: Sequence[Image.Image], out: Path) -> None:
    sheet, top = Image.new("RGB", (strips[0].width, sum(strip.height for strip in strips))), 0
    for strip in strips:
        sheet.paste(strip, (0, top))
        top += strip.height
    with files.atomic(out) as file:
        sheet.save(file, "JPEG", quality=90)
