"""A clip's inputs as the demo of Any-to-Bokeh (Yang et al. 2025) reads them.

It takes a table with a folder of frames and a folder of 8-bit maps for each clip, and reads each frame's focus and blur
from the name of its map. Its `k` is our `blur` in a frame of 1024 x 576 px, which it resizes every clip to.
"""

from pathlib import Path

from bokehbench import images
from bokehbench.errors import BokehError
from bokehbench.formats.shards import Dataset
from bokehbench.harness.frame_folders import frame_name
from bokehbench.harness.inputs import Feed, Inputs, still_of
from bokehbench.protocol.frame import Frame

FOLDER, TABLE = "any-to-bokeh", "any-to-bokeh.csv"
COLUMNS = ["aif_folder", "disp_folder", "k"]
README = f"""
## Any-to-Bokeh

`{TABLE}` and the 8-bit maps in `{FOLDER}/` are for that method's demo. Run it in this folder:

    python CLONE/test/inference_demo.py --val_csv_path {TABLE} \\
        --unet_path CLONE/checkpoints/unet --vae_path CLONE/checkpoints/vae

It writes the clip in row N of the table, counted from 0, to `output/N.mp4` at 1024 x 576 px. H.264 loses detail, so
have it save each frame as a PNG file instead, at the input's size, in a folder that is named as the input's is.
"""
_THEIR_FRAME = Frame(1024, 576)
_LEAST_FRAMES = 9  # Its reader fails on a clip that fits into one group of 8 frames.
_ASPECT_SLACK = 0.01


def check(dataset: Dataset, feed: Feed, scenes: range) -> None:
    """Refuse a set that the demo would fail on, or would render with the wrong lens."""
    manifest = dataset.manifest
    if not manifest.frames:
        raise BokehError(f"--any-to-bokeh is for clips, and {manifest.name} holds stills; drop it.")
    for scene in scenes:
        height, width = still_of(feed.sample(dataset, scene)).disparity.shape
        if abs(width * _THEIR_FRAME.height / (height * _THEIR_FRAME.width) - 1) > _ASPECT_SLACK:
            raise BokehError(
                f"Any-to-Bokeh stretches each clip to 1024 x 576 px, which would make the blur of these {width} x "
                f"{height} px frames oval; give a set whose frames are 16:9."
            )
        if manifest.lenses_of(scene) < _LEAST_FRAMES:
            raise BokehError(
                f"Any-to-Bokeh's demo reads only clips of {_LEAST_FRAMES} frames or more; give longer ones."
            )


def table_row(clip: str) -> list[str]:
    """Return a clip's row of the demo's table.

    The word `change` tells the demo to read `k` from the names of the maps.
    """
    return [f"image/{clip}", f"{FOLDER}/{clip}", "change"]


def save_map(out: Path, clip: str, t: int, frame: Inputs) -> None:
    assert frame.disparity is not None
    (lens,) = frame.lenses
    k = lens.blur * _THEIR_FRAME.width / frame.image.shape[2]
    images.save_image(frame.disparity[None], out / FOLDER / clip / f"{frame_name(t)}_zf_{lens.focus:.5f}_k_{k:.4f}.png")
