"""The training loop that every objective shares."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer

from torch_robot import _checks, _compat, _distributed, _random
from torch_robot._devices import widest_float
from torch_robot._progress import progress_bar
from torch_robot.gan import checkpoint as files
from torch_robot.gan import signals
from torch_robot.gan.batches import batches_of, in_twos_at_least
from torch_robot.gan.checkpoint import CheckpointError, PathLike
from torch_robot.gan.history import NAMES, History, diverged
from torch_robot.gan.objectives import Objective
from torch_robot.gan.phase import Phase, default_optimizer
from torch_robot.gan.probing import noise_shape
from torch_robot.gan.units import Units

_PRECISIONS = {"float32": None, "bfloat16": torch.bfloat16, "float16": torch.float16}
_SAMPLE_CHUNK = 1024
Callback = Callable[["Trainer"], Any]


def _is_true(answer: Any) -> bool:
    """Only a boolean stops the training, since a callback may return anything by accident."""
    boolean = isinstance(answer, bool) or getattr(answer, "dtype", None) in (
        torch.bool,
        np.dtype(bool),
    )
    return boolean and bool(answer)


class Trainer:
    """Trains `generator`, which maps normal noise to samples, on an objective.

    Args:
        latent_dim: The noise for one sample: its size, or its shape, such as (100, 1, 1).
        generator_optimizer: Over the generator and `objective.generator_parameters()`.
        critic_optimizer: Over `objective.critic_parameters()`. Both default to Adam.
        critic_steps: Critic updates for each generator update.
        batch_size: For data given as a tensor, over all ranks. A loader brings its own.
        schedule: Gives lam for each step, as a `LambdaSchedule` does.
        average: The decay of the running average of the generator, which `sample` uses; 0 for none.
        device: By default the generator's. `"auto"` takes an accelerator if there is one.
        precision: `"float32"`, or `"bfloat16"` or `"float16"` for autocast.
        seed: Of the trainer's own random stream. The caller's is left alone.
        units, recipe: From `fit`: the map from the networks' units to the data's, and plain values
            that checkpoints carry along.

    Attributes:
        step: Generator updates so far.
        history: For each step, `"critic_loss"`, `"generator_loss"`, `"rejected"` and `"lam"`;
            NaN where the objective has no such thing.
    """

    def __init__(
        self,
        generator: nn.Module,
        objective: Objective,
        latent_dim: int | Sequence[int],
        *,
        generator_optimizer: Optimizer | None = None,
        critic_optimizer: Optimizer | None = None,
        critic_steps: int = 2,
        batch_size: int = 64,
        schedule: Callable[[int], float] | None = None,
        average: float = 0.995,
        device: str | torch.device | None = None,
        precision: str = "float32",
        seed: int = 0,
        units: Units | None = None,
        recipe: dict[str, Any] | None = None,
    ) -> None:
        if not isinstance(objective, Objective):
            raise TypeError(f"objective must be a torch_robot.gan.Objective; got {objective!r}.")
        if schedule is not None and objective.lam is None:
            raise ValueError(f"schedule sets lam, which {type(objective).__name__} does not have.")
        if any(isinstance(m, DistributedDataParallel) for m in (generator, *objective.modules())):
            raise TypeError("Pass the networks unwrapped: the Trainer applies DDP itself.")
        if not (parameters := list(generator.parameters())):
            raise ValueError("generator has no parameters to train.")
        self.device = parameters[0].device if device is None else _checks.device(device)
        self.generator, self.objective = generator.to(self.device), objective.to(self.device)
        self.latent_dim, self.schedule = latent_dim, schedule
        self._noise_shape = noise_shape(generator, latent_dim)
        self.critic_steps = _checks.count("critic_steps", critic_steps)
        self.batch_size, self._decay = (
            _checks.count("batch_size", batch_size),
            _checks.share("average", average),
        )
        self._rank, ranks = _distributed.rank_and_size()
        objective.distributed = ranks > 1
        self._phases = self._make_phases(generator_optimizer, critic_optimizer, precision, ranks)
        self._averaged = copy.deepcopy(generator).eval().requires_grad_(False)
        self._seed, self._stream = seed, _random.Stream(seed, self.device)
        self._dtype = parameters[0].dtype
        self._units, self._recipe = units, recipe
        if units is not None:
            wide = units.centre.dtype == torch.float64
            self._units = (
                copy.deepcopy(units)
                .to(widest_float(self.device) if wide else torch.float32)
                .to(self.device)
            )
        self._position: dict[str, Any] = {}
        self._history = History()

    def _make_phases(
        self,
        for_generator: Optimizer | None,
        for_critic: Optimizer | None,
        precision: str,
        ranks: int,
    ) -> dict[str, Phase]:
        autocast = _PRECISIONS[_checks.one_of("precision", precision, _PRECISIONS)]
        generating = [*self.generator.parameters(), *self.objective.generator_parameters()]
        players = {
            "generator": (for_generator, generating),
            "critic": (for_critic, self.objective.critic_parameters()),
        }
        phases = {}
        for name, (optimizer, parameters) in players.items():
            if optimizer is not None and not parameters:
                raise ValueError(f"{name}_optimizer has no use: the objective has no {name}.")
            if optimizer := optimizer or default_optimizer(parameters):
                phases[name] = Phase(optimizer, self.device, autocast, ranks)
        held = {id(parameter) for parameter in phases["generator"].parameters}
        if any(
            p.requires_grad and id(p) not in held for p in self.objective.generator_parameters()
        ):
            raise ValueError("generator_optimizer must also hold objective.generator_parameters().")
        return phases

    @property
    def step(self) -> int:
        return len(self._history)

    @property
    def history(self) -> dict[str, list[float]]:
        return self._history.read()

    @history.setter
    def history(self, series: dict[str, list[float]]) -> None:
        self._history = History(series)

    @property
    def sampler(self) -> nn.Module:
        """The averaged generator, from noise to samples in the data's units."""
        return self._averaged if self._units is None else nn.Sequential(self._averaged, self._units)

    def _noise(self, size: int) -> Tensor:
        return torch.randn(size, *self._noise_shape, dtype=self._dtype, device=self.device)

    @torch.no_grad()
    def sample(self, n: int, *, seed: int | None = None) -> Tensor:
        """`n` samples on the trainer's device. Without `seed`, torch's generator is drawn on."""
        n = _checks.count("n", n)
        if seed is not None:
            with _random.seeded(seed, self.device):
                return self.sample(n)
        return torch.cat([self.sampler(noise) for noise in self._noise(n).split(_SAMPLE_CHUNK)])

    def _loss(self, player: str, batch: Tensor) -> Tensor:
        if self._units is not None:
            batch = self._units.inverse(batch)
        real = batch.to(self._dtype)
        # Ranks share one random stream, and each takes its part of the noise.
        noise = _distributed.shard(self._noise(len(real) * _distributed.rank_and_size()[1]))
        with torch.set_grad_enabled(player == "generator"):
            fake = self.generator(noise)
        try:
            return getattr(self.objective, f"{player}_loss")(real, fake)
        except ValueError as error:
            if real.isfinite().all() and fake.isfinite().all():
                raise
            raise diverged(
                "A batch of samples is not finite", len(self.history["lam"]) + 1
            ) from error

    def _update(self, player: str, batches: Iterator[Tensor]) -> Tensor:
        batch = next(batches)
        return self._phases[player].update(lambda: self._loss(player, batch))

    @torch.no_grad()
    def _update_average(self, sound: Tensor) -> None:
        """A loss that is not finite may be read only later, so `sound` guards the average."""
        # Early on the average is shorter, so that it forgets the untrained generator.
        rate = 1 - min(self._decay, (self.step - 1) / (self.step + 8))
        means, generator = self._averaged, self.generator
        for mean, value in zip(means.parameters(), generator.parameters(), strict=True):
            torch.where(sound, mean.lerp(value, rate), mean, out=mean)
        for kept, buffer in zip(means.buffers(), generator.buffers(), strict=True):
            torch.where(sound, buffer, kept, out=kept)

    def _take_step(self, batches: Iterator[Tensor], unit: float) -> None:
        if self.schedule is not None:
            self.objective.lam = self.schedule(self.step) / unit
        rounds = self.critic_steps if "critic" in self._phases else 0
        critic = [self._update("critic", batches) for _ in range(rounds)]
        generator = self._update("generator", batches)
        lam = math.nan if self.objective.lam is None else self.objective.lam * unit
        self._update_average(self._history.add(critic, generator, self.objective.rejected, lam))

    def _call_back(self, callbacks: Sequence[Callback], checkpoint: PathLike | None) -> bool:
        """Whether a callback asks to stop."""
        try:
            return any([_is_true(callback(self)) for callback in callbacks])
        except KeyboardInterrupt:  # The step is whole, so it is worth keeping.
            if checkpoint is not None and not self.objective.distributed:
                self.save(checkpoint)
            raise

    def train(
        self,
        data: Any,
        steps: int,
        *,
        checkpoint: PathLike | None = None,
        checkpoint_every: int = 500,
        callbacks: Sequence[Callback] = (),
        progress: bool = True,
    ) -> "Trainer":
        """Train until `self.step` is `steps`, so the same call finishes a run that was loaded.

        `data` is a tensor (N, ...), a Dataset or a loader, whose items may be tuples or dicts that
        start with the samples. Each callback gets the trainer after every step, and stops the
        training by returning True. `checkpoint` is written every `checkpoint_every` steps, at the
        end, and on Ctrl-C or SIGTERM.
        """
        steps, every = (
            _checks.count("steps", steps),
            _checks.count("checkpoint_every", checkpoint_every),
        )
        if self.batch_size % (ranks := _distributed.rank_and_size()[1]):
            raise ValueError(f"batch_size must be a multiple of the {ranks} ranks.")
        like = next(self.generator.parameters()) if self._units is None else self._units.centre
        batches = batches_of(data, self.batch_size, self._position, self._seed, like)
        if _compat.mixes_samples(self.generator) or _compat.mixes_samples(self.objective):
            batches = in_twos_at_least(batches)
        unit = 1.0 if self._units is None else self._units.scale.item()
        self.generator.train()
        self.objective.train()
        shown = progress and self._rank == 0
        with (
            signals.deferred(checkpoint is not None) as interrupted,
            progress_bar(shown, total=steps, initial=self.step, desc="training") as show,
        ):
            stop = False
            while self.step < steps and not stop:
                with self._stream.active(), torch.enable_grad():
                    self._take_step(batches, unit)
                show(self.step, **self._history.latest())
                stop = self._call_back(callbacks, checkpoint)
                stop = _distributed.on_any_rank(stop or bool(interrupted))
                due = stop or self.step in (steps, 1) or not self.step % every
                if checkpoint is not None and due:
                    self.save(checkpoint)
        self._history.read()
        return self

    def _modules(self) -> dict[str, nn.Module]:
        modules = {
            "generator": self.generator,
            "averaged": self._averaged,
            "objective": self.objective,
        }
        return modules if self._units is None else {**modules, "units": self._units}

    def state_dict(self) -> dict[str, Any]:
        """What a checkpoint holds."""
        return {
            "modules": {name: module.state_dict() for name, module in self._modules().items()},
            "phases": {name: phase.state_dict() for name, phase in self._phases.items()},
            "history": {k: torch.from_numpy(np.array(v, float)) for k, v in self.history.items()},
            "method": type(self.objective).__name__,
            "lam": self.objective.lam,
            "seed": self._seed,
            "random": self._stream.state,
            "position": self._position,
            "recipe": self._recipe,
        }

    def _restore(self, state: dict[str, Any]) -> None:
        if state["method"] != type(self.objective).__name__:
            raise ValueError(f"it was trained with {state['method']}")
        if state["modules"].keys() != self._modules().keys():
            raise ValueError("one from fit opens with torch_robot.gan.load")
        for name, module in self._modules().items():
            module.load_state_dict(state["modules"][name])
        for name, phase in self._phases.items():
            phase.load_state_dict(state["phases"][name])
        self.history = {name: state["history"][name].tolist() for name in NAMES}
        self.objective.lam, self._seed = state["lam"], state["seed"]
        self._stream.state, self._position = state["random"], state["position"]

    def save(self, path: PathLike) -> None:
        """Write a checkpoint. Under `torch.distributed` all ranks call this, and rank 0 writes."""
        self._history.read()
        parameters = [p for module in self._modules().values() for p in module.parameters()]
        if not torch.stack([p.isfinite().all() for p in parameters]).all():
            raise diverged("A parameter is not finite", self.step + 1)
        if self._rank == 0:
            files.write(path, self.state_dict())
        if self.objective.distributed:  # So that no rank reads the file before it is there.
            torch.distributed.barrier()

    def load(self, path: PathLike) -> "Trainer":
        """Take up a checkpoint of a trainer built like this one. On an error nothing changes."""
        return self.load_state_dict(files.read(path), path)

    def load_state_dict(self, state: dict[str, Any], origin: PathLike = "The state") -> "Trainer":
        """The same from a `state_dict()`. Errors name its `origin`."""
        before = copy.deepcopy(self.state_dict())
        try:
            self._restore(state)
        except (KeyError, RuntimeError, ValueError) as error:
            self._restore(before)
            raise CheckpointError(f"{origin} does not fit this trainer: {error}") from error
        return self
