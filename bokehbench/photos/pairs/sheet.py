"""The report of an import: what was fitted to each pair, and contact sheets on which to check it."""

import csv
import io
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import torch
from PIL import Image, ImageDraw

from bokehbench import images
from bokehbench.base import files
from bokehbench.base.devices import thread_map
from bokehbench.base.markup import spreadsheet
from bokehbench.base.parallel import Execution
from bokehbench.base.sizing import GB, Cost
from bokehbench.formats.results import image_id
from bokehbench.formats.samples import Meta, Sample
from bokehbench.formats.shards import Dataset
from bokehbench.images.captions import font
from bokehbench.photos.pairs.fitting import SMALL_PX, SmallPhoto
from bokehbench.protocol.lens import GAMMA

_CAPTION_PX, _SCENES_A_SHEET = 22, 10
_HEADS = ["id", "file", "f_number", "blur", "focus", "gain_red", "gain_green", "gain_blue", "shift_x", "shift_y"]
_HEADS += ["scale", "degrees", "misfit", "fits_badly"]


def write_report(dataset: Dataset, execution: Execution) -> list[str]:
    """Write fits.csv and a sheet for every ten scenes, from the shards alone. Return the files that fit badly."""
    sheets = range(math.ceil(len(dataset) / _SCENES_A_SHEET))
    execution = replace(execution, device="cpu").sized(len(sheets), Cost(seconds=1, memory=3 * GB))
    metas = dict(execution.run(partial(_write_sheet, dataset), sheets, "contact sheets"))
    rows, bad = [], []
    for scene, meta in enumerate(meta for sheet in sheets for meta in metas[sheet]):
        for number, (lens, fit) in enumerate(zip(meta.lenses, meta.fits)):
            place = *map(round, fit.shift), fit.scale, fit.degrees
            facts = lens.f_number, lens.blur, lens.focus, *fit.gain, *place, fit.misfit, fit.fits_badly
            rows.append([image_id(scene, number), spreadsheet(fit.file), *facts])
            if fit.fits_badly:
                bad.append(fit.file)
    csv.writer(text := io.StringIO()).writerows([_HEADS, *rows])
    files.write(dataset.folder / "fits.csv", text.getvalue())
    return bad


def _write_sheet(dataset: Dataset, number: int) -> tuple[int, Sequence[Meta]]:
    def drawn(scene: int) -> tuple[Image.Image, Meta]:
        sample = dataset[scene]
        return _strip(sample), sample.meta

    scenes = range(len(dataset))[number * _SCENES_A_SHEET : (number + 1) * _SCENES_A_SHEET]
    strips, metas = zip(*thread_map(drawn, scenes))
    _stack(strips, dataset.folder / f"contact-sheet-{number:02d}.jpg")
    return number, metas


def _strip(sample: Sample) -> Image.Image:
    """Picture the target that fits badly, or else the most blurred one. The last two are shown as they are scored."""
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
        f"shift {fit.shift[0]:z.1f} {fit.shift[1]:z.1f}, scale {fit.scale:.3f}, turn {fit.degrees:z.2f}, "
        f"misfit {fit.misfit:.2f}{'   FITS BADLY' * fit.fits_badly}"
    )
    pen.text((4, 3), caption, "red" if fit.fits_badly else "black", font(13))
    return strip


def _stack(strips: Sequence[Image.Image], out: Path) -> None:
    sheet, top = Image.new("RGB", (strips[0].width, sum(strip.height for strip in strips))), 0
    for strip in strips:
        sheet.paste(strip, (0, top))
        top += strip.height
    with files.atomic(out) as file:
        sheet.save(file, "JPEG", quality=90)
