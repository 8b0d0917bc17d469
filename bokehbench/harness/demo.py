"""The main job on a handful of small scenes, with no download."""

from pathlib import Path

from bokehbench.errors import log
from bokehbench.formats.shards import Dataset
from bokehbench.generator.generate import generate
from bokehbench.generator.recipes import RECIPES
from bokehbench.harness.scoring import Options, method_entries, score
from bokehbench.leaderboard.publish import publish
from bokehbench.metrics import has_local_backbone


def demo(out: Path) -> str:
    """Generate, score and publish into `out`; return the table."""
    log.info("tracing scenes (a first run also compiles the kernels)")
    generate(RECIPES["mini"], out / "data")
    if not has_local_backbone():
        log.warning("LPIPS is skipped: it would download AlexNet. Set BOKEHBENCH_LPIPS_BACKBONE to a local copy.")
    log.info("scoring every method")
    score(Dataset(out / "data"), method_entries(["all"]), out / "results", Options(lpips=has_local_backbone()))
    return publish([out / "results"], out / "site")
