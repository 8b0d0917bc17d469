"""The pictures of the figure: those that `score` kept, or else rendered again and checked against the stored scores."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from torch import Tensor

from bokehbench import images
from bokehbench.base import files
from bokehbench.base.devices import pick_device, thread_map
from bokehbench.base.folders import cache_dir
from bokehbench.base.hashes import digest
from bokehbench.base.parallel import Execution
from bokehbench.base.progress import progress
from bokehbench.base.switches import exact_float32
from bokehbench.errors import BokehError
from bokehbench.formats.results import image_id
from bokehbench.formats.samples import Sample
from bokehbench.formats.shards import Dataset
from bokehbench.harness.calls import render_again
from bokehbench.harness.inputs import Feed, still_of
from bokehbench.harness.kept_objects import kept_object
from bokehbench.harness.predictions import Predictions
from bokehbench.harness.replay import OTHER_MACHINE_DB
from bokehbench.harness.sources import Whereabouts, recall
from bokehbench.isolation import Runner, Surroundings, open_method
from bokehbench.leaderboard.standing import Standing
from bokehbench.methods.names import MethodName
from bokehbench.metrics.scorer import Scorer
from bokehbench.paper.cases import Case
from bokehbench.paper.comparison import Comparison
from bokehbench.protocol.measures import PSNR
from bokehbench.protocol.method import OURS

Part = tuple[slice, slice, slice]  # of a picture [3, H, W]
_WHOLE = np.s_[:, :, :]


class Panels(NamedTuple):
    input: Tensor
    truth: Tensor
    pictures: list[Tensor]  # of each method
    scores: list[float]  # in the column that ranks the board


@dataclass(frozen=True)
class Renderer:
    comparison: Comparison
    dataset: Dataset
    feed: Feed
    code: str | None  # where the method is now, if it has moved
    predictions: Path | None
    device: str

    def panels(self, shown: Sequence[Standing], cases: Sequence[Case], part: Part = _WHOLE) -> list[Panels]:
        """Return this part of each case's pictures."""
        if (last := max(case.scene for case in cases)) >= len(self.dataset):
            raise BokehError(f"the figure needs scene {last}, which {self.dataset.folder} lacks; generate more scenes.")
        samples = {case.scene: self.feed.sample(self.dataset, case.scene) for case in cases}
        lacking = [[case for case in cases if not _kept(standing, case)] for standing in shown]
        made: dict[tuple[str, Case], np.ndarray] = {}

        def make(standing: Standing, maker: "Predictions | _Started", own: Sequence[Case]) -> None:
            for scene in sorted({case.scene for case in own}):
                alike = [case for case in own if case.scene == scene]
                pictures = self._made(standing, maker, samples[scene], [case.lens for case in alike])
                made.update({(standing.name, case): picture for case, picture in zip(alike, pictures)})

        with ExitStack() as stack:
            # A user's method is shown last, so its process loads while the baselines render.
            jobs = [(one, self._maker(one, stack), own) for one, own in reversed(list(zip(shown, lacking))) if own]
            # One baseline alone leaves cores idle. They draw no random numbers, so two can render at once on a CPU.
            may_share = pick_device(self.device).type == "cpu" and not self.feed.source
            shared = [job for job in jobs if may_share and job[0].variant and not job[0].variant.runs_users_code]
            with exact_float32(), ThreadPoolExecutor(2) as pool:
                list(progress(pool.map(lambda job: make(*job), shared), len(shared), "baselines"))
            for job in reversed(jobs):
                if job not in shared:
                    make(*job)
        return thread_map(lambda case: self._checked(shown, case, samples[case.scene], made, part), cases)

    def _checked(
        self,
        shown: Sequence[Standing],
        case: Case,
        sample: Sample,
        made: dict[tuple[str, Case], np.ndarray],
        part: Part,
    ) -> Panels:
        truth, window = sample.bokeh(case.lens), sample.window(case.lens)
        scorer = Scorer(window(truth), {})
        pictures, scores = [], []
        for standing in shown:
            is_new = (standing.name, case) in made
            levels = made[standing.name, case] if is_new else images.decode(_kept(standing, case) or Path()).samples
            picture = images.from_array(levels)
            (now,) = scorer(window(picture), [PSNR]).values()
            row = _row(standing, case)
            if abs((now or 0) - row[PSNR.name]) > OTHER_MACHINE_DB:
                raise BokehError(
                    f"{standing.name} now gives a PSNR of {now:.2f} dB on {image_id(case.scene, case.lens)}, and its "
                    f"row has {row[PSNR.name]:.2f}, so the figure would not match the table; score it again."
                )
            if is_new and standing.record.origin in OURS:
                with suppress(OSError):
                    files.write(_cached(standing, case), images.png_bytes(levels))
            pictures.append(picture[part].contiguous())
            scores.append(row[self.comparison.board.ranking.name])
        return Panels(still_of(sample, case.lens).image[part].contiguous(), truth[part].contiguous(), pictures, scores)

    def _made(
        self, standing: Standing, maker: "Predictions | _Started", sample: Sample, lenses: Sequence[int]
    ) -> list[np.ndarray]:
        scene = int(sample.key)
        with_map = isinstance(maker, _Started) and standing.record.card.needs_disparity
        self.feed.get_ready(self.dataset, [scene] if with_map else [], Execution(self.device))
        inputs = self.feed.inputs(self.dataset, sample, with_map)
        try:
            if isinstance(maker, Predictions):
                with maker.open(sample, inputs, pick_device(self.device)) as prepared:
                    return [images.to_array(prepared.predict(lens).image) for lens in lenses]
            pictures = render_again(maker.runner, standing.record.card.video, maker.seed, scene, inputs, lenses)
            return list(map(images.to_array, pictures))
        except BokehError as error:
            raise BokehError(f"{standing.name}, scene {sample.key}: {error}") from error

    def _maker(self, standing: Standing, stack: ExitStack) -> "Predictions | _Started":
        """Find the method or its predictions. A stored name never chooses code to run."""
        is_own = standing is self.comparison.own
        device = pick_device(self.device)
        if is_own and (self.code or self.predictions):
            found = Whereabouts(folder=".", method=self.code or "", predictions=str(self.predictions or ""))
        elif kept := kept_object(standing.record, device):
            return _Started(open_method(kept.method, (), device, kept.surroundings), kept.seed)
        elif remembered := recall(standing.record):
            found = remembered[0]
        elif standing.variant and not standing.variant.runs_users_code:
            found = Whereabouts(folder=".", method=standing.record.method)
        else:
            remedy = "give --code file.py:attr or --predictions" if is_own else "choose the rows with --against"
            raise BokehError(f"{standing.name} cannot be rendered here; {remedy}, or score it with --all-pictures.")
        if found.predictions:
            return Predictions.find(Path(found.predictions), self.dataset)
        there = Surroundings()
        if Path(found.folder).is_dir():
            there = replace(there, folder=str(Path(found.folder).absolute()))
        weights = list(map(Path, found.weights))
        runner = open_method(MethodName.parse(found.method, there.folder), weights, device, there)
        stack.callback(runner.close)
        return _Started(runner, found.seed)


class _Started(NamedTuple):
    runner: Runner
    seed: int


def _kept(standing: Standing, case: Case) -> Path | None:
    """Find a picture that `score` kept, or one of a built-in method that an earlier figure showed."""
    cached = _cached(standing, case)
    return standing.contender.picture(case.scene, case.lens) or (cached if cached.is_file() else None)


def _cached(standing: Standing, case: Case) -> Path:
    record = standing.record
    return cache_dir() / "figures" / digest(record.board, record.identity) / f"{image_id(case.scene, case.lens)}.png"


def _row(standing: Standing, case: Case) -> dict[str, float]:
    return standing.rows.set_index(["scene", "lens"]).loc[case.scene, case.lens].to_dict()
