"""Filling a dataset folder: only the shards that are missing, from any number of runs at once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from bokehbench.base import files
from bokehbench.base.markup import markdown
from bokehbench.base.parallel import Execution
from bokehbench.errors import BokehError, log
from bokehbench.formats.shards import MANIFEST, Manifest, Sample, Shard, write_shard


@dataclass(frozen=True)
class _ShardTask:
    folder: Path
    make: Callable[[int], Sample]
    per_shard: int

    def __call__(self, scenes: range) -> Shard:
        path = self.folder / _shard_name(scenes.start // self.per_shard)
        for stale in self.folder.glob(f".{path.name}.*.partial"):
            files.remove_if_abandoned(stale)
        return write_shard(path, scenes, map(self.make, scenes))


def _shard_name(number: int) -> str:
    return f"shard-{number:05d}.tar"


def write_dataset(
    folder: Path,
    plan: Manifest,
    credits: Sequence[tuple[str, str]],
    make: Callable[[int], Sample],
    per_shard: int,
    execution: Execution,
) -> Manifest:
    """Make the folder hold the scenes of `plan`. A longer set that is already there is kept whole."""
    folder = folder.absolute()
    if not (folder / MANIFEST).exists():
        try:
            files.refuse_foreign(folder, "the dataset")
        except BokehError:
            if not (folder / MANIFEST).exists():  # or else another run has just begun here
                raise
    with files.locked(folder):
        if (folder / MANIFEST).exists():
            present = Manifest.load(folder / MANIFEST)
            if present.dataset_id != plan.dataset_id:
                raise BokehError(
                    f"{folder} holds another dataset ({present.name}, id {present.dataset_id}); "
                    "give another --out, or the options that made it."
                )
            plan = present if present.scenes > plan.scenes else plan.model_copy(update={"shards": present.shards})
        plan.save(folder / MANIFEST)
        files.write(folder / "README.md", _card(plan, credits))

    listed = {(shard.start, shard.stop): shard for shard in plan.shards}
    missing = []
    for number, start in enumerate(range(0, plan.scenes, per_shard)):
        scenes, path = range(start, min(start + per_shard, plan.scenes)), folder / _shard_name(number)
        shard = listed.get((scenes.start, scenes.stop))
        if execution.owns(number) and not (shard and path.is_file() and files.sha256(path) == shard.sha256):
            missing.append(scenes)
    if not missing:
        log.info("%s: nothing left to generate", folder)
    for shard in execution.run(_ShardTask(folder, make, per_shard), missing, "shards"):
        with files.locked(folder):
            manifest = Manifest.load(folder / MANIFEST)
            shards = {entry.start: entry for entry in (*manifest.shards, shard)}
            manifest.model_copy(update={"shards": tuple(shards[key] for key in sorted(shards))}).save(folder / MANIFEST)
    return Manifest.load(folder / MANIFEST)


def _card(manifest: Manifest, credits: Sequence[tuple[str, str]]) -> str:
    rows = "\n".join(f"| {markdown(name)} | {markdown(credit)} |" for name, credit in credits)
    return f"""---
license: other
task_categories:
- image-to-image
tags:
- bokeh
- webdataset
configs:
- config_name: default
  data_files:
  - split: {"train" if manifest.split == "fit" else manifest.split}
    path: "shard-*.tar"
---

# bokehbench: {markdown(manifest.name)}

{manifest.scenes} scenes with {manifest.lenses} lens settings each. Dataset id `{manifest.dataset_id}`, \
format version {manifest.format_version}.

A sample is one scene: `image.png` (all in focus), `disparity.npy` (float32, 0..1, larger is nearer),
`meta.json` (lenses, planes, sources), `bokeh_NN.png` (the truth for lens NN), `band_NN.png` (its boundary
band) and, where the scene has layers, `layer_N.png` (front to back).
Blur radius in px = blur * |disparity - focus|.

Open this folder with `bokehbench.Dataset`, `datasets.load_dataset` or `webdataset`. Check it with
`bokehbench verify`.

## Credits

The scenes are derived from these pictures, whose licences apply to them.

| Picture | Credit and licence |
|---|---|
{rows}
"""
