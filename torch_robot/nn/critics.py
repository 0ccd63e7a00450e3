"""Critics of bounded range, and the two classic ways to keep a critic's slope in check."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from torch_robot import _checks


def scores(net: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """`net(x)` as (N,), in single precision at least."""
    values = net(x)
    if values.numel() != len(x):
        raise ValueError(
            f"A critic must give one number for each sample: shape ({len(x)},) or ({len(x)}, 1); "
            f"got {tuple(values.shape)}."
        )
    return values.reshape(-1).to(torch.promote_types(values.dtype, torch.float32))


def hinge_gap(real: Tensor, fake: Tensor, lam: float | Tensor) -> Tensor:
    """mean min(real, lam) - mean max(fake, -lam), for unbounded scores."""
    return real.clamp(max=lam).mean() - fake.clamp(min=-lam).mean()


class BoundedCritic(nn.Module):
    """`net` plus a learnt offset, confined to [-lam, lam] with no gain in slope.

    If `net` is 1-Lipschitz, `critic(x).mean() - critic(y).mean()` is a lower bound on the robust
    distance. Train it through `hinge`, which has the same supremum and does not saturate.
    `activation` is `"clamp"`, which attains the hinge's value, or the smooth `"tanh"`.
    `lam` can be set between steps, and is part of the state dict.
    """

    def __init__(self, net: nn.Module, lam: float, *, activation: str = "clamp") -> None:
        super().__init__()
        self.net, self.lam = net, lam
        self.activation = _checks.one_of("activation", activation, ("clamp", "tanh"))
        like = next(net.parameters(), torch.empty(0))
        self.offset = nn.Parameter(like.new_zeros(()))

    @property
    def lam(self) -> float:
        return self._lam

    @lam.setter
    def lam(self, value: float) -> None:
        self._lam = _checks.positive("lam", value, infinite=True)

    def unbounded(self, x: Tensor) -> Tensor:
        """The score before the bound, on which to penalise the slope. Shapes: (N, ...) -> (N,)."""
        return scores(self.net, x) + self.offset

    def bound(self, score: Tensor) -> Tensor:
        """`score` confined to [-lam, lam]."""
        if self.activation == "clamp" or self.lam == math.inf:
            return score.clamp(-self.lam, self.lam)
        return self.lam * (score / self.lam).tanh()

    def forward(self, x: Tensor) -> Tensor:
        """Shapes: (N, ...) -> (N,)."""
        return self.bound(self.unbounded(x))

    def hinge(self, real: Tensor, fake: Tensor) -> Tensor:
        """The objective to maximise: mean min(g(real), lam) - mean max(g(fake), -lam)."""
        return hinge_gap(self.unbounded(real), self.unbounded(fake), self.lam)

    def get_extra_state(self) -> Tensor:
        return torch.tensor(self.lam, dtype=torch.float64, device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        self.lam = state.item()

    def extra_repr(self) -> str:
        return f"lam={self.lam:g}, activation={self.activation!r}"


def penalty_between(
    critic: Callable[[Tensor], Tensor], real: Tensor, fake: Tensor, mix: Tensor, two_sided: bool
) -> tuple[Tensor, Tensor]:
    """The penalty, and the summed score, at `mix` (N,) of the way from real to fake samples."""
    size, dtype = len(mix), torch.promote_types(real.dtype, fake.dtype)
    mix = mix.to(dtype).view(-1, *[1] * (real.ndim - 1))
    between = torch.lerp(real[:size].to(dtype), fake[:size].to(dtype), mix).detach()
    with torch.inference_mode(False), torch.enable_grad():
        between = between.clone() if between.is_inference() else between
        total = scores(critic, between.requires_grad_()).sum()
        (slope,) = torch.autograd.grad(total, between, create_graph=True, materialize_grads=True)
    slope = slope.reshape(size, -1).to(total.dtype)
    excess = torch.linalg.vector_norm(slope, dim=1) - 1
    return (excess if two_sided else excess.relu()).square().mean(), total


def gradient_penalty(
    critic: Callable[[Tensor], Tensor], real: Tensor, fake: Tensor, *, two_sided: bool = False
) -> Tensor:
    """The mean squared excess of the critic's slope over 1, at random points between the samples.

    `two_sided` also penalises slopes under 1. A `BoundedCritic` is measured before its bound.
    """
    if real.shape[1:] != fake.shape[1:] or 0 in (len(real), len(fake)):
        raise ValueError(
            "real and fake must hold samples of one shape; "
            f"got {tuple(real.shape)} and {tuple(fake.shape)}."
        )
    mix = torch.rand(min(len(real), len(fake)), device=real.device)
    measured = critic.unbounded if isinstance(critic, BoundedCritic) else critic
    penalty, total = penalty_between(measured, real, fake, mix, two_sided)
    # The slope does not depend on a last bias, but DDP waits for a gradient on every parameter.
    return penalty + 0 * total.nan_to_num()


@torch.no_grad()
def clip_weights(critic: nn.Module, limit: float) -> None:
    """Clamp every parameter to [-limit, limit], as the first WGAN did. An offset is left free."""
    limit = _checks.positive("limit", limit)
    for module in critic.modules():
        if not isinstance(module, BoundedCritic):
            for parameter in module.parameters(recurse=False):
                parameter.clamp_(-limit, limit)
