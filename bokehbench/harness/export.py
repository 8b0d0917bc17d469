"""A dataset's inputs as plain files, for methods that cannot share an environment with us."""

import csv
import io
from pathlib import Path

import numpy as np

from bokehbench import images
from bokehbench.base import files
from bokehbench.base.markup import markdown
from bokehbench.base.parallel import Execution
from bokehbench.base.progress import progress
from bokehbench.formats.results import image_id
from bokehbench.formats.shards import Dataset
from bokehbench.harness.tracks import Track

_README = """# Inputs of {name} (dataset id {dataset_id}, track {track})

`lenses.csv` has a row for each picture to render: its `id`, its input files, and `blur`, `focus` and `gamma`.

- `image`: the all-in-focus photo, 8-bit and display-encoded. Light is colour ** gamma.
- `disparity`: float32 in 0..1, larger is nearer. `disparity_png` is the same map, times 65535, in 16 bits.
- **The blur radius (not the diameter) in pixels is blur * |disparity - focus|.** Do not stretch the map.

Save each result as `<id>.png`, at the photo's size, in a folder or zip of its own. Then run:

    bokehbench score DATASET --predictions FOLDER_OR_ZIP --name NAME --out results {flags}

With `--with-truth`, `truth/<id>.png` holds the targets and `band/<id>.png` their boundary bands.
The dataset's own README.md credits the pictures.
"""


def export(dataset: Dataset, out: Path, scenes: int | None, with_truth: bool, track: Track, device: str) -> int:
    """Returns the number of pictures to render."""
    count, manifest, text = dataset.first(scenes), dataset.manifest, io.StringIO()
    files.claim(out, f"the export of {manifest.dataset_id} {track.flags}".strip())
    track.get_ready(dataset, range(count), Execution(device).resolved())
    table = csv.writer(text, lineterminator="\n")
    table.writerow(["id", "image", "disparity", "disparity_png", "blur", "focus", "gamma"])
    for scene in progress(iter(range(count)), count, "scenes"):
        sample = dataset[scene]
        names = f"image/{sample.key}.png", f"disparity/{sample.key}.npy", f"disparity/{sample.key}.png"
        disparity = track.disparity(dataset, sample).numpy()
        images.save_image(sample.image, out / names[0])
        files.write(out / names[1], images.npy_bytes(disparity))
        files.write(out / names[2], images.png_bytes(np.rint(disparity.clip(0, 1) * 65535).astype(np.uint16)))
        for number, lens in enumerate(sample.lenses):
            key = image_id(scene, number)
            table.writerow([key, *names, lens.blur, lens.focus, lens.gamma])
            if with_truth:
                images.save_image(sample.bokeh(number), out / "truth" / f"{key}.png")
                images.save_image(sample.band(number).float()[None], out / "band" / f"{key}.png")
    files.write(
        out / "README.md",
        _README.format(
            name=markdown(manifest.name), dataset_id=manifest.dataset_id, flags=track.flags, track=markdown(track.name)
        ),
    )
    files.write(out / "lenses.csv", text.getvalue())
    return count * manifest.lenses
