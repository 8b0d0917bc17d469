"""The main job on a handful of small scenes of each kind, with no download."""

from pathlib import Path

from bokehbench.base.parallel import Execution
from bokehbench.errors import log
from bokehbench.formats.shards import Dataset
from bokehbench.generator.generate import generate
from bokehbench.generator.recipes import RECIPES
from bokehbench.harness.scoring import Options, method_entries, score
from bokehbench.leaderboard.publish import publish
from bokehbench.metrics.lpips import has_local_backbone

_FOLDERS = {"mini": "data", "mini-solid": "data-solid", "mini-lights": "data-lights"}
_MOST_SCENES = 2  # of each kind: the fewest that give a paired test


def demo(out: Path, device: str = "auto") -> str:
    """Generate, score and publish into `out`; return the table."""
    options = Options(lpips=has_local_backbone(), execution=Execution(device).resolved())
    if not options.lpips:
        log.warning("LPIPS is skipped: it would download AlexNet. Set BOKEHBENCH_LPIPS_BACKBONE to a local copy.")
    for name, folder in _FOLDERS.items():
        log.info("tracing %s (a first run also compiles the kernels)", name)
        recipe = RECIPES[name]
        generate(recipe.changed(scenes=min(recipe.scenes, _MOST_SCENES)), out / folder, options.execution)
        log.info("scoring every method")
        dataset = Dataset(out / folder)
        score(dataset, method_entries(["all"], dataset, options), out / "results", options)
    return publish([out / "results"], out / "site")
