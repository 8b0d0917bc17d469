"""From real pairs to a dataset: every file is checked, then each scene is converted, and then the set gets its id."""

import shlex
from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass
from pathlib import Path

from bokehbench.base import files
from bokehbench.base.hashes import digest, sha256
from bokehbench.base.names import as_text
from bokehbench.base.parallel import Execution
from bokehbench.base.progress import progress
from bokehbench.base.sizing import GB, Cost
from bokehbench.errors import BokehError, log, some
from bokehbench.formats.shards import MANIFEST, Dataset, Manifest
from bokehbench.generator.card import write_card
from bokehbench.generator.writer import write_dataset
from bokehbench.images.stems import Stems
from bokehbench.methods.catalogue import DEPTH_MODEL
from bokehbench.photos import depth
from bokehbench.photos.pairs import exact, sheet
from bokehbench.photos.pairs.checking import Checked, check
from bokehbench.photos.pairs.converter import Converter
from bokehbench.photos.pairs.layouts import PairedScene, PairedSet, count_pairs
from bokehbench.protocol.aperture import ROUND
from bokehbench.protocol.reading import AS_IT_IS, Reading
from bokehbench.protocol.regions import BAND, HIGHLIGHTS, WELL_FITTED

IMPORTER_VERSION = 3


@dataclass(frozen=True)
class ImportOptions:
    name: str | None = None
    size: int | None = None
    disparity: Path | None = None
    masks: Path | None = None
    depth_model: str = DEPTH_MODEL
    reading: Reading = AS_IT_IS
    as_shot: bool = False

    def __post_init__(self) -> None:
        if self.name is not None and not (self.name.strip() and len(self.name) <= 100 and self.name.isprintable()):
            raise BokehError(f"--name {self.name[:50]!r}: give 1 to 100 printable characters.")

    def flags(self) -> list[str]:
        values = {
            "--name": self.name,
            "--size": self.size,
            "--disparity": self.disparity,
            "--masks": self.masks,
            "--depth-model": self.depth_model != DEPTH_MODEL and self.depth_model,
        }
        words = [word for flag, value in values.items() if value for word in (flag, str(value))]
        return words + self.reading.flags + ["--as-shot"] * self.as_shot


def import_pairs(
    found: PairedSet, command: Sequence[str], out: Path, options: ImportOptions, execution: Execution
) -> Manifest:
    """`command` is what follows `bokehbench import`, less the options. A rerun makes only what is missing."""
    source, scenes = _with_maps_and_masks(found.scenes, options)
    if scenes[0].is_exact:
        exact.check_options(scenes, options.reading)
    paths = [path for scene in scenes for path in scene.files]
    hashes = {path: sha256(path) for path in progress(iter(paths), len(paths), "hashing")}
    content = _content(scenes, hashes)
    _refuse_other_files(out, content, paths)
    checked = check(scenes, source, options.size, execution)
    repair = as_text(shlex.join(["bokehbench", "import", *command, *options.flags(), "--out", "DIR"]))
    plan = _plan(found, checked.scenes, content, source.label, options, repair)
    execution = execution.resolved()
    converter = Converter(checked.scenes, hashes, source, options.size, options.as_shot, execution.device)
    credits = [(plan.name, found.credit)]
    try:
        manifest = write_dataset(out, plan, credits, converter, 1, execution, cost=_cost(checked, options))
    finally:
        depth.forget_model()
    if manifest.fitted and manifest.scenes_made == manifest.scenes:
        return _finished(out, plan, credits, execution)
    return manifest


def _with_maps_and_masks(
    scenes: Sequence[PairedScene], options: ImportOptions
) -> tuple[depth.DepthSource, list[PairedScene]]:
    listed_maps = [scene.map for scene in scenes if scene.map]
    if listed_maps and (options.disparity or options.depth_model != DEPTH_MODEL):
        raise BokehError("the list names maps already; drop --disparity and --depth-model, or that column.")
    if options.masks and any(scene.mask for scene in scenes):
        raise BokehError("the list names masks already; drop --masks, or that column.")
    if listed_maps:
        source: depth.DepthSource = depth.MapFiles.listed(listed_maps, options.reading)
    else:
        source = depth.depth_source(options.disparity, options.depth_model, options.reading)
    names = [scene.names for scene in scenes]
    masks = Stems.under(options.masks).require(names, "mask") if options.masks else [scene.mask for scene in scenes]
    maps = source.files(names)
    if options.disparity:
        _refuse_shared(scenes, maps, "--disparity")
    if options.masks:
        _refuse_shared(scenes, masks, "--masks")
    return source, [scene._replace(map=file, mask=mask) for scene, file, mask in zip(scenes, maps, masks)]


def _refuse_shared(scenes: Sequence[PairedScene], found: Sequence[Path | None], flag: str) -> None:
    """Refuse photos whose names differ only in suffix or case, since they would get one file from a folder."""
    owners: dict[Path | None, Path] = {}
    for scene, file in zip(scenes, found):
        if owners.setdefault(file, scene.photo) != scene.photo:
            raise BokehError(
                f"{owners[file]} and {scene.photo} would both get {file}; "
                f"drop {flag}, and name each photo's own file in a column of a list."
            )


def _content(scenes: Sequence[PairedScene], hashes: Mapping[Path, str]) -> str:
    """Hash the scenes' files, and all that is known of their lenses."""
    return digest(
        [
            (
                scene.names[0],
                [hashes[path] for path in scene.files],
                [(target.f_number, target.lens and astuple(target.lens)) for target in scene.targets],
            )
            for scene in scenes
        ]
    )


def _refuse_other_files(out: Path, content: str, paths: Sequence[Path]) -> None:
    """Say why an earlier import in this folder cannot go on, where its options are not the cause."""
    if not (out / MANIFEST).is_file():
        return
    present = Manifest.load(out / MANIFEST)
    if "depth" not in present.recipe:  # it holds no pairs, which the writer will say
        return
    remedy = "give another --out, or delete this folder to import them all again"
    if present.generator_version != IMPORTER_VERSION:
        raise BokehError(f"{out} was imported by another release of bokehbench, whose fits differ; {remedy}.")
    if present.assets != content:
        card = out / "README.md"  # each run writes it once it has accepted the files
        accepted = (card if card.exists() else out / MANIFEST).stat().st_mtime_ns
        newer = [path for path in dict.fromkeys(paths) if _touched_ns(path) > accepted]
        cause = f"{some(newer, 3)} changed" if newer else "the choice of files or a line of their list changed"
        raise BokehError(f"{out} was imported from other files: {cause} after that import began; {remedy}.")


def _touched_ns(path: Path) -> int:
    """Return when a file was last written, or moved into its place."""
    return max(path.stat().st_mtime_ns, path.stat().st_ctime_ns)


def _cost(checked: Checked, options: ImportOptions) -> Cost:
    """Estimate what converting one scene takes."""
    scenes = checked.scenes
    targets_px = [pixels * len(scene.targets) for scene, pixels in zip(scenes, checked.pixels)]
    seconds = (0.1 if scenes[0].is_exact else 0.7) * sum(targets_px) / len(scenes) / 1e6
    memory = GB + max(100 * pixels + 40 * own for pixels, own in zip(checked.pixels, targets_px))
    if scenes[0].map:
        return Cost(seconds=seconds, memory=memory)
    return Cost(seconds=seconds + 6, memory=memory + 3 * GB, runs_users_code=options.depth_model != DEPTH_MODEL)


def _plan(
    found: PairedSet, scenes: Sequence[PairedScene], content: str, label: str, options: ImportOptions, repair: str
) -> Manifest:
    counts = [len(scene.targets) for scene in scenes]
    has_masks = any(scene.mask for scene in scenes)
    recipe: dict[str, object] = {"imported": found.name, "depth": as_text(label)}
    recipe |= {"exact": True} if scenes[0].is_exact else {"as_shot": options.as_shot, "masks": has_masks}
    recipe |= {"size": options.size} if options.size else {}
    recipe |= {"map_is": options.reading.map_is} if options.reading.map_is else {}
    is_part = sum(counts) < found.whole
    # A folder's name is no part of what its maps are.
    plan_id = digest(recipe | {"depth": label.rpartition("@")[2]}, content, counts, IMPORTER_VERSION)
    plan = Manifest(
        name=options.name or (f"{found.name}-part" if is_part else found.name),
        dataset_id=plan_id,
        recipe=recipe,
        generator_version=IMPORTER_VERSION,
        assets=content,
        split=found.split,
        scenes=len(counts),
        lenses=max(counts),
        lens_counts=tuple(counts) if min(counts) < max(counts) else (),
        repair=repair,
        shaped=any(target.lens and target.lens.aperture != ROUND for scene in scenes for target in scene.targets),
    )
    if scenes[0].is_exact:
        return plan
    sentences = [
        f"Real pairs, with depth from {'the maps in ' if scenes[0].map else ''}{as_text(label)}.",
        "Each pair's blur was fitted to its target"
        + (", with the focus from a subject mask." if has_masks else ", and so was the focus."),
    ]
    if not options.as_shot:
        sentences.append("Each target's exposure and position were matched to its photo.")
    if is_part:
        sentences.append(f"These are {sum(counts)} of the {found.whole} pairs of {found.name}.")
    sentences.append(f"Pairs left out: {count_pairs(found.scenes) - sum(counts)}.")
    regions = BAND.name, HIGHLIGHTS.name
    return plan.model_copy(
        update={"plan_id": plan_id, "regions": regions, "rank_by": "psnr", "fitted": " ".join(sentences)}
    )


def _finished(out: Path, plan: Manifest, credits: Sequence[tuple[str, str]], execution: Execution) -> Manifest:
    """Give an import its id.

    Fits differ a little between machines and libraries, so the id is taken from the shards.
    """
    with files.locked(out):
        dataset = Dataset(out)
        bad = sheet.write_report(dataset, execution)
        sentence = f"Pairs that fit badly, and are kept: {len(bad)}."
        if bad:
            sentence += f" A score that ends in -{WELL_FITTED.name} is the mean without them."
        manifest = dataset.manifest.model_copy(
            update={
                "dataset_id": dataset.manifest.final_id,
                "fitted": f"{plan.fitted} {sentence}",
                "regions": (*plan.regions, WELL_FITTED.name) if bad else plan.regions,
            }
        )
        manifest.save(out / MANIFEST)
        write_card(out, manifest, credits)
    if bad:
        log.warning("%s: no lens fits well; kept, and tables give the means without them too", some(bad, 10))
    return manifest
