"""The optimiser of a schedule, with a state that is plain tensors."""

import torch
from torch import Tensor, nn

from bokehbench.networks.task import Schedule

_WARM_UP = 0.02
_DECAY = 0.6


class Optimiser:
    """The optimiser is Adam, except that short runs use Muon on the convolutions."""

    def __init__(self, model: nn.Module, schedule: Schedule) -> None:
        self.schedule = schedule
        self.parameters = [p for p in model.parameters() if p.requires_grad]
        filters = [p for p in self.parameters if schedule.muon and p.ndim == 4 and min(p.shape[:2]) >= 3]
        others = [p for p in self.parameters if all(p is not other for other in filters)]
        # Muon takes matrices. These share their memory with the channels-last filters.
        self.matrices = [(p, p.detach().permute(0, 2, 3, 1).view(len(p), -1)) for p in filters]
        decay = 0.0 if schedule.muon else schedule.weight_decay
        self.parts: list[torch.optim.Optimizer] = [torch.optim.Adam(others, weight_decay=decay, fused=True)]
        if filters:
            matrices = [matrix for _, matrix in self.matrices]
            self.parts.append(
                torch.optim.Muon(matrices, weight_decay=schedule.weight_decay, adjust_lr_fn="match_rms_adamw")
            )

    def step(self, step: int) -> None:
        rate, steps = self.schedule.rate, self.schedule.steps
        if self.schedule.muon:
            rate *= min(1.0, (step + 1) / (_WARM_UP * steps), (steps - step) / (_DECAY * steps))
            nn.utils.clip_grad_norm_(self.parameters, 1.0)
        for parameter, matrix in self.matrices:
            matrix.grad = None if parameter.grad is None else parameter.grad.permute(0, 2, 3, 1).reshape(matrix.shape)
        for part in self.parts:
            part.param_groups[0]["lr"] = rate
            part.step()
        for parameter in self.parameters:
            parameter.grad = None

    def state(self) -> dict[str, Tensor]:
        return {
            f"optimiser.{number}.{index}.{name}": value
            for number, part in enumerate(self.parts)
            for index, entry in part.state_dict()["state"].items()
            for name, value in entry.items()
        }

    def restore(self, tensors: dict[str, Tensor]) -> None:
        states = [part.state_dict() for part in self.parts]
        for key, value in tensors.items():
            _, number, index, name = key.split(".")
            parameter = self.parts[int(number)].param_groups[0]["params"][int(index)]
            if value.shape == parameter.shape:  # the fused step assumes the parameter's memory layout
                value = torch.empty_like(parameter).copy_(value)
            states[int(number)]["state"].setdefault(int(index), {})[name] = value
        for part, state in zip(self.parts, states):
            part.load_state_dict(state)
