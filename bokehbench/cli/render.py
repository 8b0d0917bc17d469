from pathlib import Path
from typing import Any

import click

from bokehbench.cli import options


def _points(context: click.Context, parameter: click.Parameter, texts: tuple[str, ...]) -> list[tuple[int, int]]:
    try:
        return [(int(x), int(y)) for x, y in (text.split(",") for text in texts)]
    except ValueError:
        raise click.BadParameter("give whole pixels as X,Y, such as 320,200.") from None


@click.command("render")
@click.argument("image", type=options.PATH)
@click.argument("disparity", type=options.PATH, required=False)
@click.option("--method", default="mpib", show_default=True, help="NAME, module:attr or file.py:attr.")
@click.option(
    "--blur",
    "blurs",
    type=float,
    multiple=True,
    required=True,
    help="Radius in px = blur * |disparity - focus|.",
)
@click.option("--focus", "focuses", type=float, multiple=True, help="The sharp disparity, 0 (far) to 1 (near).")
@click.option("--focus-at", "points", multiple=True, callback=_points, metavar="X,Y", help="The sharp pixel.")
@click.option("--gamma", default=2.2, show_default=True)
@click.option("--blades", type=int, default=0, metavar="N", help="Of the aperture. 0, the default, is round.")
@click.option("--rotation", type=float, default=0.0, metavar="DEGREES", help="Of the blades, anticlockwise.")
@click.option("--squeeze", type=float, default=1.0, help="Anamorphic: 2 makes balls half as wide as they are high.")
@click.option("--highlights", is_flag=True, help="Recover the light of clipped lamps and sky, for a built-in method.")
@click.option("--sweep", type=click.IntRange(2, 200), metavar="FRAMES", help="Animate the focus: .gif, .webp or .png.")
@options.out("The picture. With several lenses, each name gains its blur and focus.")
@click.option("--normalize", is_flag=True, help="Stretch DISPARITY to 0..1.")
@click.option("--depth", is_flag=True, help="DISPARITY, or the model, gives distances: take 1 / distance.")
@click.option("--invert", is_flag=True, help="DISPARITY holds relative depth, near at 0: take 1 - value.")
@options.depth_model
@options.weights
@options.device
def command(method: str, out: Path, weights: tuple[Path, ...], device: str, highlights: bool, **settings: Any) -> None:
    """Render shallow depth of field for IMAGE. Without DISPARITY, a depth model predicts it."""
    from bokehbench.aperture import Aperture
    from bokehbench.photos.render import Photo, Shots, render_photo
    from bokehbench.variant import is_builtin

    if highlights and not is_builtin(method):
        raise click.UsageError(f"--highlights is for built-in methods; in {method}, call recover_highlights.")
    method = f"{method},highlights=true" if highlights else method
    photo = Photo(*(settings.pop(key) for key in ("image", "disparity", "normalize", "depth", "invert", "depth_model")))
    aperture = Aperture(*(settings.pop(key) for key in ("blades", "rotation", "squeeze")))
    for path in render_photo(photo, Shots(aperture=aperture, **settings), method, out, weights, device):
        click.echo(path)
