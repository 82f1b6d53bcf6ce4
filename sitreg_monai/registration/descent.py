"""A few steps of Adam on one tensor."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

_MOMENTUM, _MEMORY = 0.8, 0.99


def descend(
    loss: Callable[[Tensor], Tensor], start: Tensor, steps: int, rate: float, epsilon: float, limit: float = math.inf
) -> Tensor:
    """Minimise ``loss`` within ``±limit``, with a step size that falls from ``rate`` towards zero.

    ``torch.optim`` would first import the compiler, which takes longer than a small registration.
    """
    point, mean, square = start.clone(), torch.zeros_like(start), torch.zeros_like(start)
    for step in range(1, steps + 1):
        with torch.enable_grad():
            variable = point.detach().requires_grad_()
            (gradient,) = torch.autograd.grad(loss(variable), variable)
        mean.lerp_(gradient, 1 - _MOMENTUM)
        square.lerp_(gradient.square(), 1 - _MEMORY)
        scale = (square / (1 - _MEMORY**step)).sqrt_().add_(epsilon)
        size = rate * (1 - (step - 1) / steps) / (1 - _MOMENTUM**step)
        point.addcdiv_(mean, scale, value=-size).clamp_(-limit, limit)
    return point
