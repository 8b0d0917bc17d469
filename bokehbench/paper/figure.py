"""The figure: for a few images, each method's picture, a zoomed crop, and that crop's error on one scale."""

import io
import textwrap
import warnings
from collections.abc import Sequence
from typing import NamedTuple, Self

import matplotlib
import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.patches import Rectangle
from matplotlib.textpath import TextToPath
from PIL import Image
from scipy import ndimage
from torch import Tensor

from bokehbench import images
from bokehbench.base.devices import thread_map
from bokehbench.errors import BokehError
from bokehbench.formats.results import image_id
from bokehbench.paper.cases import Case
from bokehbench.paper.pictures import Panels
from bokehbench.protocol.measures import Column

ERROR_LABEL = "Absolute error (pixel values run from 0 to 1)"
BASELINES = 4  # the best ones are shown, unless the user chooses
_CROP = 0.2  # of the short side
_WIDTH_PX, _DPI = 2800, 400
_LEFT_PX, _GAP_PX, _BAR_PX = 48, 4, 156  # for the cases' labels, between pictures, and for the colour bar
_SCORE_PX = 56  # for the line of scores under each case, where it covers no picture
_FONT_PT, _HEADING_LINES, _HEADING_GAP_PT = 6.5, 6, 8
STYLE = {"text.parse_math": False, "font.size": _FONT_PT, "pdf.fonttype": 42}


class _Box(NamedTuple):
    left: int
    top: int
    width: int
    height: int


def crop_of(case: Case, panels: Panels) -> tuple[int, int, int]:
    """Return the crop's left, top and side. Unless the user gave it, it is where the methods differ most."""
    _, height, width = panels.truth.shape
    if case.crop:
        left, top, side = case.crop
        if side < 2 or left + side > width or top + side > height:
            raise BokehError(
                f"--image: the crop {left},{top},{side} is not inside the picture, which is {width} x {height}."
            )
        return case.crop
    pictures = [picture.numpy() for picture in panels.pictures]
    mean = np.mean(pictures, 0)
    spread = np.sqrt(sum(np.square(picture - mean) for picture in pictures)).mean(0)  # torch's `std` is slow here.
    side = max(2, round(_CROP * min(height, width)))
    means = ndimage.uniform_filter(spread, side)[side // 2 :, side // 2 :]
    sums = means[: height - side + 1, : width - side + 1]
    top, left = divmod(int(sums.argmax()), sums.shape[1])
    return left, top, side


def error_colours(errors: Sequence[np.ndarray]) -> ScalarMappable:
    """Return one colour scale for all these maps of errors, which the worst few of them exceed."""
    peaks = [np.quantile(error, 0.99) for error in errors]
    return ScalarMappable(Normalize(0, max(0.02, round(float(np.quantile(peaks, 0.75)), 2))), "magma")


def _heading(name: str, inches: float) -> str:
    """Return the name, in as many lines as keep it over its own column."""
    font, measure = FontProperties(size=_FONT_PT), TextToPath().get_text_width_height_descent
    lines = [name]
    for letters in range(len(name), 1, -1):
        lines = textwrap.wrap(name, letters, max_lines=_HEADING_LINES, placeholder="…")
        if all(measure(line, font, ismath=False)[0] <= 72 * inches - _HEADING_GAP_PT for line in lines):
            break
    return "\n".join(lines)


class _Grid(NamedTuple):
    """Where the pictures lie, in px of the finished figure. Each case has a row of pictures and a row of crops."""

    column_px: int  # from one column to the next
    tops: list[int]  # of each case, and lastly of the colour bar

    @classmethod
    def of(cls, panels: Sequence[Panels], column_px: int, top: int) -> Self:
        tops = [top]
        for shown in panels:
            _, height, width = shown.truth.shape
            tops.append(tops[-1] + round(column_px * height / width) + column_px // 2 + _SCORE_PX)
        return cls(column_px, tops)

    def whole(self, row: int, column: int) -> _Box:
        height = self.tops[row + 1] - self.tops[row] - self.column_px // 2 - _SCORE_PX - _GAP_PX
        return _Box(_LEFT_PX + column * self.column_px, self.tops[row], self.column_px - _GAP_PX, max(1, height))

    def crop(self, row: int, column: int, is_error: bool = False) -> _Box:
        whole = self.whole(row, column)
        side = self.column_px // 2 - _GAP_PX
        return _Box(whole.left + is_error * self.column_px // 2, whole.top + whole.height + _GAP_PX, side, side)


def draw(panels: Sequence[Panels], cases: Sequence[Case], names: Sequence[str], column: Column) -> dict[str, bytes]:
    """Return figure.pdf and figure.png.

    The pictures are pasted into one bitmap, since Matplotlib takes seconds to lay out and resample a hundred axes.
    Text and frames are drawn over it, and stay vectors in the PDF.
    """
    crops = thread_map(lambda pair: crop_of(*pair), zip(cases, panels))
    windows = [np.s_[:, top : top + side, left : left + side] for left, top, side in crops]
    errors = [
        [(picture[window] - shown.truth[window]).abs().mean(0).numpy() for picture in shown.pictures]
        for shown, window in zip(panels, windows)
    ]
    colours = error_colours([error for of_case in errors for error in of_case])
    column_px = (_WIDTH_PX - _LEFT_PX) // (len(names) + 2)
    with matplotlib.rc_context(STYLE), warnings.catch_warnings(action="ignore", category=UserWarning):  # type: ignore[arg-type]
        headings = [_heading(name, 0.97 * column_px / _DPI) for name in ("Input", *names, "Truth")]
        lines = max(heading.count("\n") + 1 for heading in headings)
        grid = _Grid.of(panels, column_px, round((1.3 * _FONT_PT * lines + 3) / 72 * _DPI))
        tiles = []
        for row, (shown, window) in enumerate(zip(panels, windows)):
            for place, picture in enumerate([shown.input, *shown.pictures, shown.truth]):
                tiles += [(grid.whole(row, place), picture), (grid.crop(row, place), picture[window])]
            for place, error in enumerate(errors[row], 1):
                coloured = torch.from_numpy(colours.to_rgba(error)[..., :3]).permute(2, 0, 1)
                tiles.append((grid.crop(row, place, is_error=True), coloured))
        figure = _figure_of(tiles, grid.tops[-1] + _BAR_PX)
        for place, heading in enumerate(headings):
            _axes_at(figure, grid.whole(0, place), visible=False).set_title(heading, fontsize=_FONT_PT, pad=2, y=1)
        for row, (case, crop) in enumerate(zip(cases, crops)):
            _annotate(figure.axes[0], grid, row, case, panels[row], crop, column)
        bar_axes = _axes_at(figure, _Box(round(0.35 * _WIDTH_PX), grid.tops[-1], round(0.3 * _WIDTH_PX), 28))
        bar = figure.colorbar(colours, cax=bar_axes, orientation="horizontal", extend="max")
        bar.set_label(ERROR_LABEL, labelpad=1)
        return {f"figure.{kind}": _saved(figure, kind) for kind in ("pdf", "png")}


def _figure_of(tiles: Sequence[tuple[_Box, Tensor]], height_px: int) -> Figure:
    """Return a figure that shows each picture in its box. Its first axes cover it, and count px from the top left."""

    def fitted(tile: tuple[_Box, Tensor]) -> Image.Image:
        box, picture = tile
        is_enlarged = picture.shape[2] < box.width
        resampling = Image.Resampling.NEAREST if is_enlarged else Image.Resampling.LANCZOS
        return Image.fromarray(images.to_array(picture)).resize((box.width, box.height), resampling)

    sheet = Image.new("RGBA", (_WIDTH_PX, height_px), "white")
    for (box, _), picture in zip(tiles, thread_map(fitted, tiles)):
        sheet.paste(picture, (box.left, box.top))
    figure = Figure(figsize=(_WIDTH_PX / _DPI, height_px / _DPI), dpi=_DPI)
    axes = _axes_at(figure, _Box(0, 0, _WIDTH_PX, height_px), visible=False)
    axes.imshow(np.asarray(sheet), interpolation="none", aspect="auto", extent=(0, _WIDTH_PX, height_px, 0))
    return figure


def _axes_at(figure: Figure, box: _Box, visible: bool = True) -> Axes:
    width, height = figure.bbox.size
    axes = figure.add_axes(
        (box.left / width, 1 - (box.top + box.height) / height, box.width / width, box.height / height)
    )
    if not visible:
        axes.set_axis_off()
    return axes


def _annotate(
    axes: Axes, grid: _Grid, row: int, case: Case, panels: Panels, crop: tuple[int, int, int], column: Column
) -> None:
    """Add a case's label, the frame of its crop in each picture, and each method's score."""
    first = grid.whole(row, 0)
    label = f"{case.title} {image_id(case.scene, case.lens)}".strip()
    middle = (grid.tops[row] + grid.tops[row + 1]) / 2
    axes.text(first.left - _GAP_PX, middle, label, rotation=90, ha="right", va="center")
    left, top, side = (length * first.width / panels.truth.shape[2] for length in crop)
    for place in range(len(panels.pictures) + 2):
        box = grid.whole(row, place)
        axes.add_artist(Rectangle((box.left + left, box.top + top), side, side, fill=False, color="red", lw=0.6))
    for place, score in enumerate(panels.scores, 1):
        box = grid.whole(row, place)
        text = f"{column.figure(score)} {column.unit}".strip()
        axes.text(box.left + box.width / 2, grid.tops[row + 1] - _SCORE_PX + _GAP_PX, text, ha="center", va="top")


def _saved(figure: Figure, kind: str) -> bytes:
    """Return the file. Saving the PNG takes the bitmap out of the figure, so it comes last."""
    if kind == "pdf":
        figure.savefig(stream := io.BytesIO(), format=kind, dpi=_DPI, metadata={"CreationDate": None})
        return stream.getvalue()
    (bitmap,) = figure.axes[0].images
    bitmap.set_visible(False)  # Matplotlib would resample it, although it has the figure's own pixels.
    figure.set_facecolor("none")
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    sheet = Image.fromarray(np.asarray(bitmap.get_array()))
    lettering = Image.fromarray(np.asarray(canvas.buffer_rgba()))
    sheet.paste(lettering, mask=lettering)
    return images.png_bytes(np.asarray(sheet.convert("RGB")))
