"""What a user asks of `render`: the files, the settings, and the models that serve every picture of the job."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from torch import Tensor

from bokehbench import __version__
from bokehbench.base.devices import pick_device
from bokehbench.base.hashes import digest, sha256
from bokehbench.errors import BokehError
from bokehbench.isolation import Runner
from bokehbench.methods.catalogue import DEPTH_MODEL
from bokehbench.photos.depth import forget_model
from bokehbench.photos.grain import with_grain
from bokehbench.photos.masking import with_sharp_subject
from bokehbench.photos.prediction import Predictor
from bokehbench.photos.running import Scene, open_renderer
from bokehbench.photos.shots import Shots
from bokehbench.protocol.lens import Lens
from bokehbench.protocol.reading import AS_IT_IS, Reading


class Inputs(NamedTuple):
    """Each input of `render` is a file or a folder."""

    image: Path
    disparity: Path | None = None
    mask: Path | None = None


class Outputs(NamedTuple):
    picture: Path
    disparity: Path | None = None


@dataclass(frozen=True)
class Settings:
    method: str
    shots: Shots = field(default_factory=Shots)
    grain: bool = False
    reading: Reading = AS_IT_IS
    depth_model: str = DEPTH_MODEL
    weights: Sequence[Path] = ()
    device: str = "auto"


@dataclass(frozen=True)
class Job:
    """The settings, with the method and the depth model that they name."""

    settings: Settings
    runner: Runner
    predictor: Predictor

    def finished(self, picture: Tensor, scene: Scene, lens: Lens, seed: int = 0) -> Tensor:
        """Return a method's picture with the masked subject put back, and with the photo's grain."""
        if scene.mask is not None:
            picture = with_sharp_subject(picture, scene.image, scene.mask, scene.disparity, lens)
        return with_grain(picture, scene.image, scene.grain, seed) if self.settings.grain else picture

    def key(self, predicts: bool) -> str:
        """Return a hash of all that decides a picture besides its input files. Stopped work goes on if it is equal."""
        settings, facts = self.settings, self.runner.facts()
        own_files = filter(None, [facts.file, *facts.weights.values(), *self.runner.seen().ran])
        return digest(
            [__version__, facts.name, facts.card.version, sorted({sha256(path) for path in own_files})],
            [repr(settings.shots), settings.grain, settings.reading.flags],
            self.predictor.model.label if predicts else None,
        )


@contextmanager
def started(settings: Settings) -> Iterator[Job]:
    device = pick_device(settings.device)
    with closing(open_renderer(settings.method, settings.weights, device)) as runner:
        try:
            yield Job(settings, runner, Predictor(settings.depth_model, settings.reading, device))
        finally:
            forget_model()


def refuse_overwriting(inputs: Inputs, outputs: Iterable[Path | None]) -> None:
    """Refuse an output that is one of the inputs, or a folder that holds one."""
    for output in filter(None, outputs):
        for source in filter(None, inputs):
            if output.exists() and source.exists() and output.samefile(source):
                raise BokehError(f"{output} is one of the inputs; write to another place.")
            if source.resolve().is_relative_to(output.resolve()):
                raise BokehError(f"{output} holds the input {source}; write to another place.")
