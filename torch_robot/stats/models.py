"""Models for the estimators: from parameters to points (K, M, D), the same ones each time."""

import contextlib
import copy
import pickle
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.distributions import Distribution

from torch_robot import _random
from torch_robot.stats.simulators import Reparametrised
from torch_robot.transport.checks.arguments import as_tensor

Simulator = Callable[[Tensor, int], Any]


class Model(Protocol):
    @property
    def size(self) -> int:
        """The number of points in one simulation."""

    def __call__(self, theta: Tensor) -> Tensor: ...

    def renewed(self, theta: Tensor, seed: int, most: int) -> "Model":
        """Return the model with other random numbers, and with no more than `most` simulations."""

    def draw(self, theta: Tensor, count: int, seed: int) -> Tensor:
        """A random sample (count, D)."""


class Simulated:
    """Runs a simulator on the same random numbers at every theta. `shape` is (K, M, D)."""

    def __init__(
        self, simulate: Simulator, start: Tensor, shape: tuple[int, int, int], seed: int
    ) -> None:
        self._simulate, self._shape, self._seed = simulate, shape, seed
        self._noise: Tensor | None = None
        with _random.seeded(seed, start.device):
            first = self._simulated(start, self.size)
            if isinstance(simulate, Reparametrised):
                self._noise = simulate.noise(start.flatten(), shape[0] * shape[1])
                return
        with _random.seeded(seed, start.device):
            if not torch.allclose(self._simulated(start, self.size), first, equal_nan=True):
                raise ValueError(
                    "simulate gave different points for the same theta and seed. Draw with torch's "
                    "own generator, or seed any other one inside it from torch.randint."
                )

    @property
    def size(self) -> int:
        return self._shape[1]

    def renewed(self, theta: Tensor, seed: int, most: int) -> "Simulated":
        model = copy.copy(self)
        model._seed, model._shape = seed, (min(self._shape[0], most), *self._shape[1:])
        if isinstance(self._simulate, Reparametrised):
            with _random.seeded(seed, theta.device):
                model._noise = self._simulate.noise(theta.flatten(), model._shape[0] * self.size)
        return model

    @torch.no_grad()
    def draw(self, theta: Tensor, count: int, seed: int) -> Tensor:
        with _random.seeded(seed, theta.device):
            points = self._simulated(theta, count)
        return points if points.is_floating_point() else points.to(theta.dtype)

    def _simulated(self, theta: Tensor, m: int) -> Tensor:
        dim = self._shape[2]
        points = as_tensor("The result of simulate", self._simulate(theta, m), theta.device)
        if points.shape[:1] != (m,) or points.numel() != m * dim:
            raise ValueError(
                f"simulate(theta, {m}) must give {m} points of dimension {dim}, like the data; "
                f"got shape {tuple(points.shape)}."
            )
        return points.reshape(m, dim).to(theta.device)

    def __call__(self, theta: Tensor) -> Tensor:
        if self._noise is not None and isinstance(self._simulate, Reparametrised):
            return self._simulate.transform(theta.flatten(), self._noise).view(self._shape)
        with _random.seeded(self._seed, theta.device):
            points = torch.stack([self._simulated(theta, self.size) for _ in range(self._shape[0])])
        return points if points.is_floating_point() else points.to(theta.dtype)


class Quantiles:
    """Stands in for a distribution in 1-D with `m` evenly spaced quantiles."""

    def __init__(
        self, distribution: Callable[[Tensor], Distribution], m: int, like: Tensor
    ) -> None:
        self._law = distribution
        self._levels = ((torch.arange(m, dtype=torch.float64, device="cpu") + 0.5) / m).to(like)

    @property
    def size(self) -> int:
        return len(self._levels)

    def renewed(self, theta: Tensor, seed: int, most: int) -> "Quantiles":
        return self

    @torch.no_grad()
    def draw(self, theta: Tensor, count: int, seed: int) -> Tensor:
        generator, edge = torch.Generator().manual_seed(seed), torch.finfo(theta.dtype).eps
        levels = torch.rand(count, generator=generator, dtype=torch.float64, device="cpu")
        return self._law(theta).icdf(levels.clamp(edge, 1 - edge).to(self._levels)).view(-1, 1)

    def __call__(self, theta: Tensor) -> Tensor:
        distribution = self._law(theta)
        if (
            not isinstance(distribution, Distribution)
            or (distribution.batch_shape + distribution.event_shape).numel() != 1
        ):
            raise TypeError(f"model must give one torch distribution in 1-D; got {distribution!r}.")
        try:
            return distribution.icdf(self._levels).view(1, -1, 1)
        except NotImplementedError:
            raise TypeError(
                f"model gives {distribution!r}, which has no icdf. Use merwe."
            ) from None


class Portable:
    """A model that never keeps its owner from being pickled, or from being loaded elsewhere."""

    def __init__(self, model: Model | bytes | None) -> None:
        self._held = model

    def __reduce__(self) -> tuple[Any, ...]:
        try:
            return Portable, (pickle.dumps(self._held) if callable(self._held) else self._held,)
        except (pickle.PicklingError, AttributeError, TypeError):  # A lambda or a local function.
            return Portable, (None,)

    def __deepcopy__(self, memo: Any) -> "Portable":
        return self

    def unpacked(self) -> Model:
        if isinstance(self._held, bytes):
            with contextlib.suppress(AttributeError, ImportError):
                self._held = pickle.loads(self._held)
        if not callable(self._held):
            raise ValueError(
                "estimate was unpickled without its simulator, which is a lambda, a local function "
                "or not importable here. Define that at the top of a module, or fit again."
            )
        return self._held


@contextlib.contextmanager
def suppressing(*kinds: type[Exception]) -> Iterator[None]:
    """Like `contextlib.suppress`, but a lack of memory or a fault of the device is raised."""
    try:
        yield
    except kinds as error:
        of_machine = (torch.OutOfMemoryError, torch.AcceleratorError, RecursionError)
        words = ("memory", "alloc", "cuda error")
        if isinstance(error, of_machine) or any(word in str(error).lower() for word in words):
            raise
