"""Finding where an entry's rows are stored, or starting a place for them."""

from collections.abc import Sequence
from pathlib import Path

import bokehbench
from bokehbench.base import files
from bokehbench.errors import log
from bokehbench.formats.results import RECORD, Run, runs_among, stored_records
from bokehbench.formats.rows import RunRecord, next_fingerprint
from bokehbench.formats.shards import Manifest
from bokehbench.harness.entries import Description
from bokehbench.harness.scene_task import now
from bokehbench.measures import Column


def open_run(
    out: Path, manifest: Manifest, scenes: int, track: str, description: Description, columns: Sequence[Column]
) -> Run:
    weights = description.weight_hashes()
    card = description.card if manifest.shaped else description.card.model_copy(update={"apertures": False})
    record = RunRecord(
        dataset=manifest.name,
        dataset_id=manifest.dataset_id,
        scenes=scenes,
        lenses=manifest.lenses,
        track=track,
        method=description.name,
        origin=description.origin,
        card=card,
        weights=weights,
        fingerprint=_fingerprint(out, description, weights),
        probe=description.probe.values,
        probe_spread=description.probe.spread,
        source=description.source,
        release=bokehbench.__version__,
        time=now(),
        rank_by=manifest.rank_by,
        fitted=manifest.fitted,
        lens_counts=manifest.lens_counts,
    ).with_columns(columns)
    with files.locked(Run.under(out, record).folder.parent):
        while stored := stored_records(Run.under(out, record).folder):
            if all(one.is_same_method(record) for one in stored):
                for one in stored:
                    record = record.joined(one).model_copy(update={"probe": stored[0].probe})
                break
            record = record.model_copy(update={"fingerprint": next_fingerprint(record.fingerprint)})
        record.save(Run.under(out, record).folder / RECORD)
    run = Run.under(out, record)
    if record.source and any(other.record.is_rival_of(record) for other in _namesakes(run)):
        log.warning("%s holds another method named '%s'; both stay, and --name tells them apart", out, record.method)
    return run


def _fingerprint(out: Path, description: Description, weights: dict[str, str]) -> str:
    """Rows that an earlier release stored in `out` keep theirs."""
    rest: list[object] = [description.card.version, sorted(weights.values())]
    if not description.card.needs_disparity and description.origin == "code":
        rest.append("no map")
    present, *older = (files.digest(content, *rest) for content in (description.content, *description.older_contents))
    slug = files.slug(description.name)
    return next((one for one in (present, *older) if any(out.glob(f"*/{slug}-{one[:12]}*"))), present)


def _namesakes(run: Run) -> list[Run]:
    """The runs of the same name on the same board."""
    return runs_among(run.folder.parent.glob(f"{files.slug(run.record.method)}-*"))


def on_same_dataset(run: Run) -> list[Run]:
    """Every run beside it, on any track."""
    record = run.record
    return runs_among(run.folder.parents[1].glob(f"*-{record.dataset_id[:8]}-p{record.protocol}*/[!.]*-*"))
