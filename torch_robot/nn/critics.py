"""Critics of bounded range, and the two classic ways to keep a critic's slope in check."""

import contextlib
import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel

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


def hinge_objective(real: Tensor, fake: Tensor, lam: float | Tensor) -> Tensor:
    """mean min(real, lam) - mean max(fake, -lam), for unbounded scores."""
    return real.clamp(max=lam).mean() - fake.clamp(min=-lam).mean()


class BoundedCritic(nn.Module):
    """A critic whose scores are confined to [-lam, lam], with no gain in slope.

        critic(x) = clamp(net(x) + offset, -lam, lam)

    The offset is learnt. If `net` is 1-Lipschitz, `critic(x).mean() - critic(y).mean()` is a lower
    bound on the robust distance. Train it through `hinge`, which has the same supremum and does not
    saturate.

    Args:
        net: A module from samples (N, ...) to one score each.
        lam: Half the cap. It can be set between steps, and is part of the state dict.
        activation: `"clamp"`, or `"tanh"` for the smooth `lam * tanh(score / lam)`. Default:
            `"clamp"`.

    Shape:
        (N, ...) -> (N,)

    Example:
        >>> BoundedCritic(nn.Identity(), lam=2)(torch.tensor([-9.0, 0.5, 9.0])).tolist()
        [-2.0, 0.5, 2.0]
    """

    def __init__(self, net: nn.Module, lam: float, *, activation: str = "clamp") -> None:
        super().__init__()
        self.net, self.lam = net, lam
        self.activation = _checks.one_of("activation", activation, ("clamp", "tanh"))
        like = next(net.parameters(), torch.empty(0))
        self.offset = nn.Parameter(torch.zeros((), dtype=like.dtype, device=like.device))

    @property
    def lam(self) -> float:
        return self._lam

    @lam.setter
    def lam(self, value: float) -> None:
        self._lam = _checks.positive("lam", value, infinite=True)

    def unbounded(self, x: Tensor) -> Tensor:
        """The scores (N,) of the samples `x` before the bound. Penalise the slope of these."""
        return scores(self.net, x) + self.offset

    def _lam_for(self, score: Tensor) -> float | Tensor:
        """lam in a form that does not recompile when it changes.

        The compiler takes a number in a product as an input, but one in a clamp as a constant.
        """
        return score.new_ones(()) * self.lam if torch.compiler.is_compiling() else self.lam

    def bound(self, score: Tensor) -> Tensor:
        """`score` confined to [-lam, lam]."""
        lam = self._lam_for(score)
        if self.activation == "clamp" or self.lam == math.inf:
            return score.clamp(-lam, lam)  # type: ignore[arg-type]
        return lam * (score / lam).tanh()

    def forward(self, x: Tensor) -> Tensor:
        """The bounded scores (N,) of the samples `x`."""
        return self.bound(self.unbounded(x))

    def hinge(self, real: Tensor, fake: Tensor) -> Tensor:
        """The objective to maximise, for batches of `real` and `fake` samples.

        With the unbounded score g it is `mean(min(g(real), lam)) - mean(max(g(fake), -lam))`.
        """
        of_real = self.unbounded(real)
        return hinge_objective(of_real, self.unbounded(fake), self._lam_for(of_real))

    def get_extra_state(self) -> Tensor:
        return torch.tensor(self.lam, dtype=torch.float64, device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        self.lam = state.item()

    def extra_repr(self) -> str:
        return f"lam={self.lam:g}, activation={self.activation!r}"


@contextlib.contextmanager
def _twice_differentiable() -> Iterator[None]:
    """Switch off fused attention and compiled code, since neither has a second derivative."""
    if torch.compiler.is_compiling():
        yield
        return
    with sdpa_kernel(SDPBackend.MATH), torch.compiler.set_stance("force_eager"):
        yield


def penalty_between(
    critic: Callable[[Tensor], Tensor], real: Tensor, fake: Tensor, mix: Tensor, two_sided: bool
) -> tuple[Tensor, Tensor]:
    """The penalty, and the summed score, at `mix` (N,) of the way from real to fake samples."""
    size, dtype = len(mix), torch.promote_types(real.dtype, fake.dtype)
    mix = mix.to(dtype).view(-1, *[1] * (real.ndim - 1))
    between = torch.lerp(real[:size].to(dtype), fake[:size].to(dtype), mix).detach()
    with torch.inference_mode(False), torch.enable_grad(), _twice_differentiable():
        between = between.clone() if between.is_inference() else between
        total = scores(critic, between.requires_grad_()).sum()
        (slope,) = torch.autograd.grad(total, between, create_graph=True, materialize_grads=True)
    slope = slope.reshape(size, -1).to(total.dtype)
    excess = torch.linalg.vector_norm(slope, dim=1) - 1
    return (excess if two_sided else excess.relu()).square().mean(), total


def gradient_penalty(
    critic: Callable[[Tensor], Tensor], real: Tensor, fake: Tensor, *, two_sided: bool = False
) -> Tensor:
    """Penalise a critic's slope above one, at random points between real and fake samples.

        penalty = mean(max(norm(grad critic(z)) - 1, 0) ** 2)

    Args:
        critic: A function from samples (N, ...) to one score each. A `BoundedCritic` is measured
            before its bound.
        real, fake: Two batches (N, ...) and (M, ...) of samples of one shape.
        two_sided: Also penalise slopes below one, as WGAN-GP does. Default: False.

    Returns:
        A scalar, which is differentiable in the critic's parameters.

    Example:
        >>> gradient_penalty(lambda x: 3 * x.sum(1), torch.zeros(4, 1), torch.ones(4, 1)).item()
        4.0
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
    """Clamp a critic's parameters in place, as the first WGAN did.

    Args:
        critic: The module. The offset of a `BoundedCritic` is left free.
        limit: Each parameter ends up in [-limit, limit].

    Example:
        >>> clip_weights(critic := nn.Linear(2, 1), 0.01)
        >>> bool(critic.weight.abs().max() <= 0.01)
        True
    """
    limit = _checks.positive("limit", limit)
    for module in critic.modules():
        if not isinstance(module, BoundedCritic):
            for parameter in module.parameters(recurse=False):
                parameter.clamp_(-limit, limit)
