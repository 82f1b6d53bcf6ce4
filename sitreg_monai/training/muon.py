"""An optimiser that needs fewer steps than Adam, which is what counts on a CPU."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor


class Muon(torch.optim.AdamW):
    """Muon (Jordan et al., 2024) for hidden convolutions, and AdamW for the other parameters, at one learning rate.

    ``torch.optim.Muon`` takes matrices only, and leaves the rest to a second optimiser.

    Args:
        params: what is optimised.
        lr: the learning rate.
        weight_decay: decoupled, as in AdamW.
    """

    def __init__(self, params: Iterable[Tensor], lr: float, weight_decay: float = 0.0) -> None:
        super().__init__(params, lr, betas=(0.9, 0.99), weight_decay=weight_decay)

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        """One step. A ``closure`` computes the loss again, as for any PyTorch optimiser."""
        with torch.enable_grad():
            loss = None if closure is None else closure()
        for group in self.param_groups:
            hidden = [x for x in group["params"] if x.grad is not None and x.ndim > 2 and min(x.shape[:2]) > 4]
            if hidden:
                self._orthogonal_step(hidden, group)
        super().step()
        return loss

    def _orthogonal_step(self, weights: list[Any], group: dict[str, Any]) -> None:
        gradients = [weight.grad.reshape(len(weight), -1) for weight in weights]
        for weight, gradient in zip(weights, gradients, strict=True):
            weight.grad = None
            # AdamW expects a step count in every state that it loads.
            self.state[weight] = self.state[weight] or {"step": torch.zeros(()), "momentum": 0 * gradient}
        momenta = [self.state[weight]["momentum"] for weight in weights]
        torch._foreach_lerp_(momenta, gradients, 1 - group["betas"][0])
        directions = _directions(torch._foreach_lerp(gradients, momenta, group["betas"][0]))
        steps = [direction.view(weight.shape) for direction, weight in zip(directions, weights, strict=True)]
        torch._foreach_mul_(weights, 1 - group["lr"] * group["weight_decay"])
        torch._foreach_sub_(weights, steps, alpha=group["lr"])


def _directions(matrices: Sequence[Tensor]) -> list[Tensor]:
    """Each with its singular values pushed near 1, and scaled to the size of Adam's step.

    The Newton–Schulz iteration runs on the small Gram matrices, all at once.
    """
    matrices = [matrix / (matrix.norm() + 1e-12) for matrix in matrices]
    directions = list(matrices)
    for rows in {len(matrix) for matrix in matrices}:
        alike = [index for index, matrix in enumerate(matrices) if len(matrix) == rows]
        factors = _inverse_roots(torch.stack([matrices[index] @ matrices[index].T for index in alike]))
        for index, factor in zip(alike, factors, strict=True):
            directions[index] = 0.2 * max(matrices[index].shape) ** 0.5 * factor @ matrices[index]
    return directions


def _inverse_roots(grams: Tensor) -> Tensor:
    product = identity = torch.eye(grams.shape[-1], device=grams.device)
    for _ in range(5):
        factor = 3.4445 * identity - 4.775 * grams + 2.0315 * grams @ grams
        grams = factor @ grams @ factor
        product = factor @ product
    return product
