"""The controller as a layer of a PyTorch model. Nothing else in the package imports torch."""

from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

try:
    import torch
    from torch.autograd.function import once_differentiable
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("nuvcontrol.torch needs PyTorch: pip install torch", name=error.name) from error

from .batches.gradient import check_smoothing
from .batches.solve import Batch, Plans
from .modelling.problem import Parameters, Problem

__all__ = ["MPCLayer"]

SIGNALS = "u", "x", "y", "cost"


class TensorPlans(NamedTuple):
    """The plans of a batch, as in `Plans`. Gradients flow through the first four. The last two are arrays."""

    u: torch.Tensor
    x: torch.Tensor
    y: torch.Tensor
    cost: torch.Tensor
    violation: torch.Tensor
    bound: torch.Tensor
    status: NDArray[np.object_]
    iterations: NDArray[np.int64]


class MPCLayer(torch.nn.Module):
    """`Batch.solve` with tensors, whose backward pass is `Plans.gradient`.

        plans = MPCLayer(problem)(x0=states, parameters={track: {"mean": network(observations)}})

    It solves on the CPU in double precision. The results have the widest type of the tensors that it is
    given, and the device of the first. It has no parameters of its own, and no second derivatives.

    Args:
        problem: as in `Batch`, and so are `method`, `effort` and `threads`.
        smoothing: as in `Plans.gradient`. It changes only the backward pass, and may be set between calls.
    """

    def __init__(
        self,
        problem: Problem,
        *,
        smoothing: float = 0.0,
        method: str = "auto",
        effort: float = 1.0,
        threads: int | None = None,
    ) -> None:
        super().__init__()
        self._batch = Batch(problem, method=method, effort=effort, threads=threads)
        self.smoothing = check_smoothing(smoothing)

    def forward(self, *, parameters: Parameters | None = None, **plant: Any) -> TensorPlans:
        """Return the plan of each row. It takes what `Batch.solve` takes, as tensors or arrays."""
        parameters = parameters or {}
        given: dict[Any, Any] = {(None, name): value for name, value in plant.items()}
        given |= {(prior, name): value for prior in parameters for name, value in parameters[prior].items()}
        tensors = {key: value for key, value in given.items() if torch.is_tensor(value)}
        plans = self._batch.solve(
            parameters={prior: _as_arrays(values) for prior, values in parameters.items()},
            **_as_arrays(plant),
        )
        real = [each for each in tensors.values() if each.is_floating_point()] or [torch.zeros(0)]
        like = torch.zeros(
            0, dtype=reduce(torch.promote_types, [each.dtype for each in real]), device=real[0].device
        )
        signals = _Solved.apply(plans, self.smoothing, like, list(tensors), *tensors.values())
        summary = like.new_tensor(plans.violation), like.new_tensor(plans.bound)
        return TensorPlans(*signals, *summary, plans.status, plans.iterations)  # type: ignore[call-arg]


class _Solved(torch.autograd.Function):
    """Ties plans that have been made to the tensors that they were made from."""

    @staticmethod
    def forward(
        context: Any,
        plans: Plans,
        smoothing: float,
        like: torch.Tensor,
        keys: list[Any],
        *tensors: torch.Tensor,
    ) -> tuple[torch.Tensor, ...]:
        context.plans, context.smoothing, context.keys = plans, smoothing, keys
        context.likes = [each.new_zeros(0) for each in tensors]
        return tuple(like.new_tensor(getattr(plans, name)) for name in SIGNALS)

    @staticmethod
    @once_differentiable
    def backward(context: Any, *seeds: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        by = _as_arrays(dict(zip(SIGNALS, seeds, strict=True)))
        gradient = context.plans.gradient(**by, smoothing=context.smoothing)
        found = [
            like.new_tensor((gradient[prior] if prior else gradient)[name]) if is_needed else None
            for (prior, name), like, is_needed in zip(
                context.keys, context.likes, context.needs_input_grad[4:], strict=True
            )
        ]
        return None, None, None, None, *found


def _as_arrays(values: Any) -> dict[str, Any]:
    """A weight's type is kept, since it is checked only to its own precision. NumPy has no bfloat16."""
    return {
        name: (value.float() if value.dtype == torch.bfloat16 else value).numpy(force=True)
        if torch.is_tensor(value)
        else value
        for name, value in values.items()
    }
