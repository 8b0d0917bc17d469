"""Packing runs into one text file each, and merging them with the rows that are there."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from bokehbench.base import files
from bokehbench.errors import BokehError, log, some
from bokehbench.formats.packed import Packed
from bokehbench.formats.results import RECORD, Run, find_runs, runs_at
from bokehbench.formats.rows import SceneRows
from bokehbench.formats.shipped import published_runs
from bokehbench.leaderboard.boards import board_of, gap_lines
from bokehbench.leaderboard.contenders import Contender
from bokehbench.leaderboard.submission import is_published_baseline, name_fault


def pack_results(root: Path, out: Path | None = None) -> list[Path]:
    """Pack every run under `root`: in place, keeping its pictures, or into `out`. No value that is there changes."""
    runs = list(find_runs(root))
    if not runs:
        raise BokehError(f"{root}: holds no results; `bokehbench score` makes them.")
    if out and out.is_dir() and out.resolve() != root.resolve():
        runs = _beside_published(runs, out)
    return [_pack(run, Run.under(out, run.record) if out else run) for run in runs]


def _beside_published(runs: Sequence[Run], out: Path) -> list[Run]:
    """Where `out` holds published rows, a local copy of a baseline stays out, and nothing takes a baseline's name."""
    there = list(find_runs(out))
    shipped = {(r.record.fingerprint, r.record.time) for r in published_runs({r.record.dataset_id for r in there})}
    published = [run for run in there if (run.record.fingerprint, run.record.time) in shipped]
    for run in runs if published else ():
        if fault := name_fault(run.record):
            raise BokehError(f"{run.place}: {fault}.")
    if copies := [run for run in runs if is_published_baseline(run.record, published)]:
        log.warning(
            "%s: left out, since the published rows stay as they are", some(sorted({r.record.method for r in copies}))
        )
    return [run for run in runs if run not in copies]


def _pack(run: Run, target: Run) -> Path:
    with files.locked(target.folder.parent):
        stored = runs_at(target.folder)
        if not all(one.record.is_same_method(run.record) for one in stored):
            raise BokehError(f"{target.packed_path}: another method has this file name; give another --out.")
        loose = target.scene_files()
        scenes = {found.scene: found for found in target.scenes()}
        if target.folder != run.folder:
            _merge(scenes, run)
        record = stored[0].record.joined(run.record) if stored else run.record
        files.write(target.packed_path, Packed(record, scenes).text())
        for path in (*loose, target.folder / RECORD):
            path.unlink(missing_ok=True)
        with suppress(OSError):  # it may hold pictures
            target.folder.rmdir()
    for line in gap_lines(board_of([Contender.of(Run(target.folder, record), Path())], record.scenes)):
        log.warning("%s", line)
    return target.packed_path


def _merge(scenes: dict[int, SceneRows], run: Run) -> None:
    for found in run.scenes():
        stored = scenes.get(found.scene)
        if not found.agrees_with(stored):
            raise BokehError(
                f"{run.place}: has other scores for scene {found.scene} than the packed rows of the same method, "
                "so one of them is stale; delete that one, or give another --out."
            )
        scenes[found.scene] = stored.filled_from(found) if stored else found
