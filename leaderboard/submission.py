"""Checking results before they join the published leaderboard (docs/submitting.md)."""

from itertools import product
from pathlib import Path

from bokehbench.errors import BokehError, log, some
from bokehbench.formats.results import CLEAN, Run, find_runs, image_id
from bokehbench.leaderboard.boards import board_key
from bokehbench.leaderboard.official import FULL_SCENES, LITE_SCENES, published_folder

_LENS = ["scene", "lens", "blur", "focus", "focus_layer"]
_OPTIONAL = ("test-solid",)  # a submission that release 0.1.0 took is still taken


def validate(root: Path, published: Path | None = None) -> list[str]:
    """The names of the methods that `root` adds. It checks form and completeness, not that the scores are true."""
    official = list(find_runs(published or published_folder()))
    known = {
        (board_key(run.record), run.record.fingerprint)
        for run in official
        if run.record.origin in ("built-in", "reference")
    }
    boards = {
        board_key(run.record): run for run in official if run.record.method == "identity" and run.record.track == CLEAN
    }
    runs = [run for run in find_runs(root) if (board_key(run.record), run.record.fingerprint) not in known]
    methods = sorted({run.record.method for run in runs})
    if not methods:
        raise BokehError(f"{root}: holds no new method; give the --out of `bokehbench score`.")
    faults = []
    for method in methods:
        own = [run for run in runs if run.record.method == method]
        if any(run.record.method == method and run.record.origin in ("built-in", "reference") for run in official):
            faults.append(f"{method}: this name is taken; score again with --name.")
        for run in own:
            if (run.record.dataset_id, run.record.protocol, CLEAN) not in boards:
                faults.append(
                    f"{method}: {run.record.dataset} ({run.record.dataset_id}) is not a published test set; remove it."
                )
        if len({run.record.fingerprint for run in own if run.record.origin != "predictions"}) > 1:
            faults.append(f"{method}: has rows of several versions; score every set with one, in a new folder.")
        if len({run.record.scenes > LITE_SCENES for run in own if run.record.track == CLEAN}) > 1:
            faults.append(f"{method}: is lite on one set and full on another; score all alike, in a new folder.")
        for key, reference in boards.items():
            found = [run for run in own if board_key(run.record) == key]
            if not found and reference.record.dataset in _OPTIONAL:
                log.warning("%s has no rows on %s, and will not be ranked there", method, reference.record.dataset)
                continue
            problem = _fault(found[0], reference) if len(found) == 1 else f"has {len(found)} runs; give exactly one"
            faults += [f"{method} on {reference.record.dataset}: {problem}."] * bool(problem)
    if faults:
        raise BokehError("\n".join(faults))
    return methods


def _fault(run: Run, reference: Run) -> str:
    lite, full = min(reference.record.scenes, LITE_SCENES), FULL_SCENES.get(run.record.dataset_id)
    scenes, rows, card = full if run.record.scenes == full else lite, run.table(), run.record.card
    missing = set(product(range(scenes), range(reference.record.lenses))) - set(zip(rows.scene, rows.lens))
    if missing:
        return f"lacks {some([image_id(*pair) for pair in sorted(missing)])}; score {scenes} scenes"
    if run.record.scenes != scenes:
        choices = f"{lite} or all {full}" if full else lite
        return f"covers {run.record.scenes} scenes; score exactly {choices}, in a new folder"
    shared = min(scenes, reference.record.scenes)
    ours, expected = (table[table.scene < shared] for table in (rows, reference.table()))
    if not ours[_LENS].equals(expected[_LENS]):
        return "its lenses are not the test set's; score it again"
    if rows.lpips.isna().any() or not ours.psnr_ob.isna().equals(expected.psnr_ob.isna()):
        return "lacks LPIPS or boundary scores; score it again with an LPIPS backbone"
    if not (card.description and (card.paper or card.code) and card.training_data):
        return "its card lacks a description, a paper or code link, or training_data; give --card"
    return ""
