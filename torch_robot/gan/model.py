"""The uses of a trained generator: drawing samples and tables, and telling what it left out."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_robot import _memory, _random
from torch_robot._datasets import Encoder, sources
from torch_robot._datasets.labels import codes_of
from torch_robot._datasets.left_out import Coverage
from torch_robot.data.columns import is_frame
from torch_robot.gan.objectives import Objective

_CHUNK = 1024  # Samples are generated this many at a time.
_TYPICAL_SAMPLES = 8192  # This many show the distribution of each column of a table.
_CAP_IN_RADII = 1.3  # For a robust objective that has no lam.


def draw_noise(generator: nn.Module, shape: tuple[int, ...], n: int) -> Tensor:
    """Standard normal noise (n, *shape), in the type and on the device of the `generator`."""
    like = next(generator.parameters())
    return torch.randn(n, *shape, dtype=like.dtype, device=like.device)


def generator_inputs(noise: Tensor, one_hot: Tensor) -> list[Tensor]:
    """A generator takes the `one_hot` vectors only if the data have categories."""
    return [noise, one_hot.to(noise)] if one_hot.shape[1] else [noise]


def generate(generator: nn.Module, noise: Tensor, one_hot: Tensor) -> Tensor:
    return generator(*generator_inputs(noise, one_hot))


class Model(NamedTuple):
    """A generator with the encoder of its data. `Trainer` documents the methods that it shares."""

    generator: nn.Module
    noise_shape: tuple[int, ...]
    encoder: Encoder

    @torch.no_grad()
    def sample(self, n: int, labels: Any = None, seed: int | None = None) -> Tensor:
        device, units = next(self.generator.parameters()).device, self.encoder.units
        size = 1 if units is None else units.centre.numel()
        n = _memory.count("n", n, 4 * (math.prod(self.noise_shape) + 2 * size), device=device)
        if seed is not None:
            with _random.seeded(seed, device):
                return self.sample(n, labels)
        inputs = [draw_noise(self.generator, self.noise_shape, n)]
        if labels is not None:
            if len(codes := codes_of(labels, self.encoder.classes)) not in (1, n):
                raise ValueError(f"labels must be one class, or n={n} of them; got {len(codes)}.")
            inputs.append(codes.expand(n))
        sampler = self.encoder.sampler(self.generator)
        chunks = zip(*(each.split(_CHUNK) for each in inputs), strict=True)
        return torch.cat([sampler(*chunk) for chunk in chunks])

    def sample_table(self, n: int, labels: Any, seed: int | None) -> Any:
        if (samples := self.sample(n, labels, seed)).ndim > 2:
            raise ValueError(
                "sample_table is for tables, and the samples have shape "
                f"{tuple(samples.shape[1:])}. Use sample."
            )
        return self.encoder.to_frame(samples, self.sample(_TYPICAL_SAMPLES, seed=0))

    def _fakes(self, n: int) -> Tensor:
        one_hot = self.encoder.draw_evenly(n)
        return generate(self.generator, draw_noise(self.generator, self.noise_shape, n), one_hot)

    @torch.no_grad()
    def coverage(self, objective: Objective) -> Coverage:
        """What the generator covers, by the same samples in every call."""
        with _random.seeded(0, next(self.generator.parameters()).device):
            count = sources.part_size(self._fakes(2)[0].numel())
            sizes = [min(_CHUNK, count - start) for start in range(0, count, _CHUNK)]
            fakes = torch.cat([self._fakes(size) for size in sizes])
        return Coverage(self.encoder, fakes, self._cap(objective, fakes))

    def _cap(self, objective: Objective, fakes: Tensor) -> float:
        conditions = self.encoder.conditions
        if conditions is not None and not len(conditions.numeric):
            return math.inf  # Rows of categories alone are never outliers.
        if objective.lam is not None:
            return 2 * objective.lam
        if not objective._is_robust:
            return math.inf
        flat = fakes.reshape(len(fakes), -1).float()
        return _CAP_IN_RADII * (flat - flat.mean(0)).norm(dim=1).median().item()

    def set_fence(self, objective: Objective, batches: list[Tensor]) -> None:
        """Set the fence from training `batches`.

        With an objective of the user's own, they may hold NaN, or the generator may return
        something unlike them. There is no fence then.
        """
        with torch.no_grad(), _random.seeded(0, batches[0].device):
            fakes = self._fakes(2)
        if not isinstance(fakes, Tensor):
            return
        shape = fakes.shape[1:] if self.encoder.schema is None else self.encoder.schema.row_shape
        if usable := [b for b in batches if b.shape[1:] == shape and b.isfinite().all()]:
            coverage = self.coverage(objective)
            self.encoder.fence = coverage.fence(coverage.distances(torch.cat(usable)))

    def left_out(self, objective: Objective, data: Any, labels: Any) -> Tensor:
        # Gaps are filled from generated rows, so that no row's answer depends on the others.
        has_gaps = data.isna().any(axis=None) if is_frame(data) else self.encoder.has_gaps
        donors = self.sample(_TYPICAL_SAMPLES, seed=0) if has_gaps else None
        coverage = self.coverage(objective)
        source = self.encoder.source(data, labels, donors)
        return coverage.excludes(sources.for_each_row(source, coverage.distances))
