"""Calling a method in this process: on its device, in eval mode, timed, with its output checked."""

import inspect
import random
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor, nn

from bokehbench.base.devices import seeded, timed
from bokehbench.base.switches import exact_float32
from bokehbench.base.user_code import blame
from bokehbench.errors import BokehError
from bokehbench.methods import registry
from bokehbench.methods.names import MethodName
from bokehbench.methods.registry import Facts
from bokehbench.optics.excess import prepare_as_called
from bokehbench.protocol.lens import Lens
from bokehbench.protocol.method import checked_output

_DIFFER_IN_TRAINING = (nn.modules.batchnorm._BatchNorm, nn.modules.dropout._DropoutNd)


class Seen(NamedTuple):
    """What has been seen of a method while it ran."""

    ran: dict[Path, str]  # the SHA-256 of each of the user's files that its process has imported
    in_training: list[str]  # the kinds of layer that a trial found in training mode


class Runner(Protocol):
    """Pictures go in and come out on the CPU. Whatever the method raises becomes a BokehError."""

    def is_alive(self) -> bool: ...

    def facts(self) -> Facts: ...

    def seen(self) -> Seen: ...

    def prepare(
        self,
        image: Tensor,
        disparity: Tensor | None,
        seed: int = 0,
        excess: Tensor | None = None,
        is_video: bool = False,
    ) -> float:
        """Prepare a scene, and return the seconds that it took.

        Python's, NumPy's and torch's generators are seeded for each call.

        A video method may be given a clip, `[T, 3, H, W]`, and `render` then takes T lenses. `is_video` says that it
        is one although its own card does not.
        """

    def render(self, lens: Lens | Sequence[Lens], seed: int = 0) -> tuple[Tensor, float]: ...

    def release(self) -> None:
        """Free what `prepare` made."""

    def trial(
        self, image: Tensor, disparity: Tensor | None, lenses: Sequence[Lens], seed: int, is_video: bool = False
    ) -> list[Tensor]:
        """Render in full float32, so that devices and runs can be compared."""

    def close(self) -> None: ...


class LocalRunner:
    def __init__(
        self,
        source: Any,
        weights: Sequence[Path],
        device: torch.device,
        context: Callable[[], AbstractContextManager[Any]] = nullcontext,
    ) -> None:
        self.device, self.context = device, context
        self.prepared: Callable[[Any], Tensor] | None = None
        self.in_training: set[str] = set()
        with context():
            if isinstance(source, MethodName):
                self.loaded = registry.load(source, weights)
            else:
                name = getattr(source, "__name__", type(source).__name__)
                self.loaded = registry.from_object(source, name, inspect.getmodule(source))
        self.network = registry.network_of(self.loaded.method)
        if self.network is not None and isinstance(source, MethodName | type):  # a caller's object is not moved
            with self._calling():
                self.network.to(device)

    @contextmanager
    def _calling(self) -> Iterator[None]:
        modes = [] if self.network is None else [(layer, layer.training) for layer in self.network.modules()]
        try:
            with self.context(), torch.no_grad():
                if self.network is not None:
                    self.network.eval()
                yield
        except (Exception, SystemExit) as error:
            raise BokehError(blame(error)) from error
        finally:
            for layer, training in modes:
                layer.training = training

    @contextmanager
    def _seeded(self, seed: int) -> Iterator[None]:
        states = random.getstate(), np.random.get_state()
        try:
            with seeded(seed, self.device):
                random.seed(seed)
                np.random.seed(seed)
                yield
        finally:
            random.setstate(states[0])
            np.random.set_state(states[1])

    def _on_device(self, *parts: Tensor | None) -> list[Any]:
        return [None if part is None else part.to(self.device, copy=True) for part in parts]

    def is_alive(self) -> bool:
        return True

    def facts(self) -> Facts:
        return self.loaded.facts

    def seen(self) -> Seen:
        return Seen({}, sorted(self.in_training))

    def prepare(
        self,
        image: Tensor,
        disparity: Tensor | None,
        seed: int = 0,
        excess: Tensor | None = None,
        is_video: bool = False,
    ) -> float:
        self.prepared, self.shape = None, tuple(image.shape)
        with self._calling(), self._seeded(seed):
            self.prepared, seconds = timed(self._preparing(is_video, image, disparity, excess), self.device)
        return seconds

    def _preparing(self, is_video: bool, *inputs: Tensor | None) -> Callable[[], Any]:
        is_video = is_video or self.loaded.card.video
        return partial(prepare_as_called, self.loaded.method, is_video, *self._on_device(*inputs))

    def render(self, lens: Lens | Sequence[Lens], seed: int = 0) -> tuple[Tensor, float]:
        with self._calling(), self._seeded(seed):
            if not callable(self.prepared):
                raise BokehError(f"`prepare` returned {type(self.prepared).__name__}; return a function of the lens.")
            output, seconds = timed(partial(self.prepared, lens), self.device)
            return checked_output(output, self.shape).cpu(), seconds

    def release(self) -> None:
        self.prepared = None

    def trial(
        self, image: Tensor, disparity: Tensor | None, lenses: Sequence[Lens], seed: int, is_video: bool = False
    ) -> list[Tensor]:
        def watch(layer: nn.Module, _: Any) -> None:
            if layer.training and isinstance(layer, _DIFFER_IN_TRAINING) and getattr(layer, "p", None) != 0:
                self.in_training.add(type(layer).__name__)

        watching = nn.modules.module.register_module_forward_pre_hook(watch)
        with watching, self._calling(), self._seeded(seed), exact_float32():
            render = self._preparing(is_video, image, disparity, None)()
            if image.ndim == 4:
                return list(checked_output(render(tuple(lenses)), tuple(image.shape)).cpu())
            return [checked_output(render(lens), tuple(image.shape)).cpu() for lens in lenses]

    def close(self) -> None:
        self.release()
