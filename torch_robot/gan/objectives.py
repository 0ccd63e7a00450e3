"""What a critic and a generator minimise. Batches are (N, ...), and every loss is a scalar."""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from torch_robot import _checks, _compat, _distributed
from torch_robot.nn.critics import BoundedCritic, hinge_objective, penalty_between, scores
from torch_robot.transport import solve
from torch_robot.transport.cost.products import middle

_WELL_FARTHER = 1.6  # Screening spares a sample within this many median distances of a fake.


class Objective(nn.Module):
    """The base class of the GAN objectives: two losses, and the parameters that each one trains.

    In a loop, step `critic_parameters()` on `critic_loss(real, fake.detach())` if there are any.
    Then step the generator and `generator_parameters()` on `generator_loss(real, fake)`.

    Args:
        lam: Half the cap, which can be set between steps. Default: None, for an objective without
            one.

    Attributes:
        rejected: The share of the last real batch that was set aside.
        distributed: Whether the losses are over the batches of all ranks. A `Trainer` sets it.

    Example:
        >>> class MeanMatching(Objective):
        ...     def generator_loss(self, real, fake):
        ...         return (real.mean(0) - fake.mean(0)).norm()
    """

    _fakes_per_real = 1  # A `Trainer` joins this many generated batches for each real one.
    _is_robust = True  # Whether it can leave samples out even if it has no lam.

    def __init__(self, lam: float | None = None) -> None:
        super().__init__()
        self.lam = None if lam is None else _checks.positive("lam", lam, infinite=True)
        self.rejected, self.distributed = torch.zeros((), device="cpu"), False

    def critic_parameters(self) -> list[nn.Parameter]:
        """The parameters that `critic_loss` trains."""
        return []

    def generator_parameters(self) -> list[nn.Parameter]:
        """The objective's own parameters that `generator_loss` trains, beside the generator's."""
        return []

    def critic_loss(self, real: Tensor, fake: Tensor) -> Tensor:
        """The scalar that the critic minimises, for batches of `real` and `fake` samples."""
        raise TypeError(f"{type(self).__name__} has no critic; only generator_loss applies.")

    def generator_loss(self, real: Tensor, fake: Tensor) -> Tensor:
        """The scalar that the generator minimises, for batches of `real` and `fake` samples."""
        raise NotImplementedError("An Objective must define generator_loss(real, fake).")

    def _whole(self, values: Tensor) -> Tensor:
        return _distributed.gather(values) if self.distributed else values

    def _lam(self) -> float:
        return _checks.positive("lam", self.lam, infinite=True)


class Primal(Objective):
    """An objective without a critic: the exact robust distance between the two batches.

    Args:
        lam: Half the cap.

    Example:
        >>> Primal(lam=3).generator_loss(torch.tensor([0.0, 90.0]), torch.tensor([1.0, 2.0])).item()
        3.5
    """

    def __init__(self, lam: float) -> None:
        super().__init__(lam)

    def generator_loss(self, real: Tensor, fake: Tensor) -> Tensor:
        result = solve(self._whole(fake), self._whole(real), self._lam(), flatten=True)
        self.rejected = result.rejected_y.mean()
        return result.value


class WGAN(Objective):
    """The Wasserstein GAN with a gradient penalty, which is not robust. The critic f maximises

        mean(f(real)) - mean(f(fake)) - penalty * mean(max(slope - 1, 0) ** 2)

    Args:
        critic: A module from samples (N, ...) to one score each.
        penalty: The weight of the penalty. Use 0 with a critic that is Lipschitz by construction,
            or whose weights you clip. Default: 10.

    Example:
        >>> loss = WGAN(nn.Linear(2, 1)).critic_loss(torch.randn(8, 2), torch.randn(8, 2))
    """

    _is_robust = False

    def __init__(self, critic: nn.Module, *, penalty: float = 10) -> None:
        super().__init__()
        self.critic, self.penalty = critic, _checks.share("penalty", penalty, below=math.inf)

    def critic_parameters(self) -> list[nn.Parameter]:
        return list(self.critic.parameters())

    def _raw(self, x: Tensor) -> Tensor:
        return scores(self.critic, x)

    def _score(self, x: Tensor) -> Tensor:
        return self._whole(self._raw(x))

    def _score_both(self, real: Tensor, fake: Tensor) -> tuple[Tensor, Tensor]:
        f_real, f_fake = self._raw(torch.cat([real, fake])).split([len(real), len(fake)])
        return self._whole(f_real), self._whole(f_fake)

    def _score_fake(self, real: Tensor, fake: Tensor) -> Tensor:
        """Score the fakes.

        A critic with batch normalisation gets the real samples too, since fakes that are normalised
        among themselves would score the same wherever they were.
        """
        together = _compat.mixes_samples(self.critic)
        return self._score_both(real, fake)[1] if together else self._score(fake)

    def _critic_objective(
        self, f_real: Tensor, f_fake: Tensor, real: Tensor, fake: Tensor
    ) -> Tensor:
        """What the critic maximises, from its scores and this rank's samples."""
        return f_real.mean() - f_fake.mean()

    def _slope_penalty(self, real: Tensor, fake: Tensor) -> Tensor:
        size = min(len(real), len(fake))
        if self.distributed:
            mix = torch.rand(size * _distributed.rank_and_size()[1], device=real.device)
            mix = _distributed.shard(mix)
        else:
            mix = torch.rand(size, device=real.device)
        return self._whole(penalty_between(self._raw, real, fake, mix, False)[0][None]).mean()

    def critic_loss(self, real: Tensor, fake: Tensor) -> Tensor:
        if real.shape[1:] != fake.shape[1:]:
            raise ValueError(
                f"The generator makes samples of shape {tuple(fake.shape[1:])}, but the real ones "
                f"have {tuple(real.shape[1:])}."
            )
        fake = fake.detach()
        loss = -self._critic_objective(*self._score_both(real, fake), real, fake)
        return loss + self.penalty * self._slope_penalty(real, fake) if self.penalty else loss

    def generator_loss(self, real: Tensor, fake: Tensor) -> Tensor:
        return -self._score_fake(real, fake).mean()


class RWGAN1(WGAN):
    """The robust GAN in its dual form, with a critic whose range is `2 * lam`. It maximises

        mean(min(f(real), lam)) - mean(max(f(fake), -lam))

    Args:
        critic: A module from samples to one score each, or a `BoundedCritic`. One with
            `activation="tanh"` is trained through that bound.
        lam: Half the cap. It is the critic's own `lam`.
        penalty: The weight of the one-sided gradient penalty. Default: 10.
        screen: Give the score `lam`, without the network, to a real sample that is beyond the cap
            of every fake and much farther from them than most of its batch. Otherwise the network
            slopes towards such samples, and leads the fakes there. Default: False.

    Example:
        >>> loss = RWGAN1(nn.Linear(2, 1), lam=1).critic_loss(torch.randn(8, 2), torch.randn(8, 2))
    """

    critic: BoundedCritic
    screen = False

    def __init__(
        self, critic: nn.Module, lam: float, *, penalty: float = 10, screen: bool = False
    ) -> None:
        bounded = critic if isinstance(critic, BoundedCritic) else BoundedCritic(critic, lam)
        super().__init__(bounded, penalty=penalty)
        self.lam, self.screen = lam, _checks.flag("screen", screen)

    @property
    def lam(self) -> float:
        return self.critic.lam

    @lam.setter
    def lam(self, value: float | None) -> None:
        if hasattr(self, "critic"):  # `Objective.__init__` sets lam before there is a critic.
            self.critic.lam = _checks.positive("lam", value, infinite=True)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        # The first release stored a lam of its own here.
        self.lam = self.__dict__.pop("lam", self.lam)

    def _raw(self, x: Tensor) -> Tensor:
        return self.critic.unbounded(x)

    @torch.no_grad()
    def _out_of_reach(self, real: Tensor, fake: Tensor) -> Tensor:
        real, fake = (self._whole(side.reshape(len(side), -1).float()) for side in (real, fake))
        nearest = torch.cdist(real, fake).amin(1)
        # The median is used because a higher quantile would fall on an outlier in some batches, and
        # a few such batches are enough to let the outliers in.
        return nearest > (_WELL_FARTHER * middle(nearest, 0)).clamp(min=2 * self.lam)

    def _critic_objective(
        self, f_real: Tensor, f_fake: Tensor, real: Tensor, fake: Tensor
    ) -> Tensor:
        if self.screen:
            f_real = f_real.masked_fill(self._out_of_reach(real, fake), math.inf)
        self.rejected = (f_real >= self.lam).float().mean()
        if self.critic.activation == "clamp":
            return hinge_objective(f_real, f_fake, self.lam)
        return self.critic.bound(f_real).mean() - self.critic.bound(f_fake).mean()

    def generator_loss(self, real: Tensor, fake: Tensor) -> Tensor:
        f_fake, hinged = self._score_fake(real, fake), self.critic.activation == "clamp"
        return -(f_fake.clamp(min=-self.lam) if hinged else self.critic.bound(f_fake)).mean()


class _Reweighted(WGAN):
    """A second network, `weigher`, lowers the weight of real samples at a price."""

    def __init__(self, critic: nn.Module, weigher: nn.Module, penalty: float) -> None:
        super().__init__(critic, penalty=penalty)
        self.weigher = weigher

    def generator_parameters(self) -> list[nn.Parameter]:
        return list(self.weigher.parameters())

    def _weights(self, real: Tensor) -> Tensor:
        """Weights (N,) of mean one."""
        logits = self._whole(scores(self.weigher, real))
        # Bounded above, so that no single sample can take all the weight.
        return functional.logsigmoid(logits).softmax(0) * len(logits)

    def _price(self, weights: Tensor) -> Tensor:
        raise NotImplementedError

    def _critic_objective(
        self, f_real: Tensor, f_fake: Tensor, real: Tensor, fake: Tensor
    ) -> Tensor:
        with torch.no_grad():
            weights = self._weights(real)
        self.rejected = (1 - weights).relu().mean()
        return (weights * f_real).mean() - f_fake.mean()

    def generator_loss(self, real: Tensor, fake: Tensor) -> Tensor:
        (f_real, f_fake), weights = self._score_both(real, fake), self._weights(real)
        return (weights * f_real.detach()).mean() - f_fake.mean() + self._price(weights)


class RWGAN2(_Reweighted):
    """The robust GAN in its primal form, with learnt weights w of mean one on the real samples.

    The critic f maximises this, and the generator and the weights minimise it:

        mean(w * f(real)) - mean(f(fake)) + lam * mean(abs(w - 1))

    Args:
        critic: A module from samples (N, ...) to one score each.
        weigher: A module from real samples (N, ...) to one logit each.
        lam: Half the cap.
        penalty: The weight of the one-sided gradient penalty. Default: 10.

    Example:
        >>> objective = RWGAN2(nn.Linear(2, 1), nn.Linear(2, 1), lam=1)
    """

    def __init__(
        self, critic: nn.Module, weigher: nn.Module, lam: float, *, penalty: float = 10
    ) -> None:
        super().__init__(critic, weigher, penalty)
        self.lam = _checks.positive("lam", lam)

    def _price(self, weights: Tensor) -> Tensor:
        return self._lam() * (weights - 1).abs().mean()


class RWGANB(_Reweighted):
    """The robust GAN of Balaji et al. (2020), with learnt weights w on the real samples.

    The critic f maximises `mean(w * f(real)) - mean(f(fake))`. The weights minimise it within a
    chi-squared ball around equal weights.

    Args:
        critic: A module from samples (N, ...) to one score each.
        weigher: A module from real samples (N, ...) to one logit each.
        contamination: The ball is just large enough to drop this share of the samples.
        warmup: The weights stay equal for this many calls of `generator_loss`. Default: 200.
        penalty: The weight of the one-sided gradient penalty. Default: 10.

    Example:
        >>> objective = RWGANB(nn.Linear(2, 1), nn.Linear(2, 1), contamination=0.1)
    """

    calls: Tensor
    _is_robust = True

    def __init__(
        self,
        critic: nn.Module,
        weigher: nn.Module,
        contamination: float,
        *,
        warmup: int = 200,
        penalty: float = 10,
    ) -> None:
        super().__init__(critic, weigher, penalty)
        self.contamination = _checks.share("contamination", contamination)
        self.warmup = _checks.count("warmup", warmup, least=0)
        self.register_buffer("calls", torch.zeros((), dtype=torch.int64))

    def _weights(self, real: Tensor) -> Tensor:
        return torch.where(self.calls >= self.warmup, super()._weights(real), 1)

    def _price(self, weights: Tensor) -> Tensor:
        self.calls += self.training
        radius = self.contamination / (2 * (1 - self.contamination))
        return 100 * ((weights - 1).square().mean() / 2 - radius).relu()


class RWGANN(WGAN):
    """The robust GAN of Nietert et al. (2022). The generator has WGAN's loss, and f maximises

        mean(f(real)) - mean(f(fake)) - contamination * (max(f(real)) - min(f(fake)))

    Args:
        critic: A module from samples (N, ...) to one score each.
        contamination: The share of outliers to expect.
        penalty: The weight of the one-sided gradient penalty. Default: 10.

    Example:
        >>> objective = RWGANN(nn.Linear(2, 1), contamination=0.1)
    """

    _is_robust = True

    def __init__(self, critic: nn.Module, contamination: float, *, penalty: float = 10) -> None:
        super().__init__(critic, penalty=penalty)
        self.contamination = _checks.share("contamination", contamination)
        self.rejected = torch.tensor(self.contamination, device="cpu")

    def _critic_objective(
        self, f_real: Tensor, f_fake: Tensor, real: Tensor, fake: Tensor
    ) -> Tensor:
        return f_real.mean() - f_fake.mean() - self.contamination * (f_real.amax() - f_fake.amin())


class RWGAND(WGAN):
    """A GAN on Dudley's bounded Lipschitz distance.

    The critic is `h / (1 + r)`, where h has a slope of at most one and lies within a learnt bound
    r.

    Args:
        critic: A module from samples (N, ...) to one score each.
        penalty: The weight of the one-sided gradient penalty. Default: 10.

    Example:
        >>> objective = RWGAND(nn.Linear(2, 1))
    """

    _is_robust = True

    def __init__(self, critic: nn.Module, *, penalty: float = 10) -> None:
        super().__init__(critic, penalty=penalty)
        like = next(critic.parameters())
        self.log_bound = nn.Parameter(torch.zeros((), dtype=like.dtype, device=like.device))

    def critic_parameters(self) -> list[nn.Parameter]:
        return [*self.critic.parameters(), self.log_bound]

    def _critic_objective(
        self, f_real: Tensor, f_fake: Tensor, real: Tensor, fake: Tensor
    ) -> Tensor:
        bound = self.log_bound.exp()
        self.rejected = (f_real >= bound).float().mean()
        return hinge_objective(f_real, f_fake, bound) / (1 + bound)

    def generator_loss(self, real: Tensor, fake: Tensor) -> Tensor:
        bound = self.log_bound.detach().exp()
        return -self._score_fake(real, fake).clamp(min=-bound).mean() / (1 + bound)


class RWGANMatched(WGAN):
    """A WGAN whose critic sees only the real mass that an exact solve with the fake batch keeps.

    If nothing is kept it sees all of it, so a generator that is far from the data still moves.

    Args:
        critic: A module from samples (N, ...) to one score each.
        lam: Half the cap of that solve.
        penalty: The weight of the one-sided gradient penalty. Default: 10.

    Example:
        >>> objective = RWGANMatched(nn.Linear(2, 1), lam=1)
    """

    def __init__(self, critic: nn.Module, lam: float, *, penalty: float = 10) -> None:
        super().__init__(critic, penalty=penalty)
        self.lam = _checks.positive("lam", lam, infinite=True)

    def _critic_objective(
        self, f_real: Tensor, f_fake: Tensor, real: Tensor, fake: Tensor
    ) -> Tensor:
        with torch.no_grad():
            result = solve(self._whole(real), self._whole(fake), self._lam(), flatten=True)
        self.rejected = result.rejected_x.mean()
        kept = torch.where(self.rejected < 1, 1 - result.rejected_x, 1)
        return (kept * f_real).sum() / kept.sum() - f_fake.mean()
