"""An optimiser that needs fewer steps than Adam, which is what counts on a CPU."""

from collections.abc import Iterable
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
            for weight in group["params"]:
                if weight.grad is not None and weight.ndim > 2 and min(weight.shape[:2]) > 4:
                    self._orthogonal_step(weight, group)
        super().step()
        return loss

    def _orthogonal_step(self, weight: Any, group: dict[str, Any]) -> None:
        gradient, weight.grad = weight.grad.reshape(len(weight), -1), None
        # AdamW expects a step count in every state that it loads.
        state = self.state[weight] = self.state[weight] or {"step": torch.zeros(()), "momentum": 0 * gradient}
        momentum = state["momentum"].lerp_(gradient, 1 - group["betas"][0])
        direction = _orthogonalised(gradient.lerp(momentum, group["betas"][0]))
        weight.mul_(1 - group["lr"] * group["weight_decay"])
        # The factor gives the step the size that Adam's has.
        weight.sub_(direction.reshape(weight.shape), alpha=group["lr"] * 0.2 * max(direction.shape) ** 0.5)


def _orthogonalised(matrix: Tensor) -> Tensor:
    """The matrix with its singular values pushed near 1, by Newton–Schulz iteration on its small Gram matrix."""
    matrix = matrix / (matrix.norm() + 1e-12)
    gram = matrix @ matrix.T
    product = identity = torch.eye(len(gram), device=gram.device)
    for _ in range(5):
        factor = 3.4445 * identity - 4.775 * gram + 2.0315 * gram @ gram
        gram, product = factor @ gram @ factor, factor @ product
    return product @ matrix
