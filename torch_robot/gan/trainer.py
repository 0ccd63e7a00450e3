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
from torch_robot._datasets import Encoder, TrainingSet
from torch_robot._datasets.batches import batches_of, check_batch_size, in_twos_at_least
from torch_robot._datasets.left_out import report
from torch_robot._datasets.sources import measured_rows
from torch_robot._datasets.units import Units
from torch_robot._progress import progress_bar
from torch_robot.gan import checkpoint as files
from torch_robot.gan import signals, stored
from torch_robot.gan.checkpoint import PathLike
from torch_robot.gan.history import History, diverged
from torch_robot.gan.model import Model, draw_noise, generate, generator_inputs
from torch_robot.gan.objectives import Objective
from torch_robot.gan.phase import PRECISIONS, Phase, default_optimizer
from torch_robot.gan.probing import materialise, noise_shape
from torch_robot.nn.features import copy_of

# About this many of the latest rows are held, if the trainer has no sample of the data.
_RECENT_ROWS = 512
Callback = Callable[["Trainer"], Any]


def _is_true(answer: Any) -> bool:
    """Whether a callback's `answer` is a true boolean. Any other value may be an accident."""
    boolean = isinstance(answer, bool) or getattr(answer, "dtype", None) in (
        torch.bool,
        np.dtype(bool),
    )
    return boolean and bool(answer)


class Trainer:
    """The training loop for a generator and an objective. `fit` builds one for you.

    Args:
        generator: A module from standard normal noise to samples.
        objective: What the generator and the critic minimise, such as `RWGAN1`.
        latent_dim: The noise for one sample: its size, or its shape, such as (100, 1, 1).
        generator_optimizer: Over the generator and `objective.generator_parameters()`. Default:
            Adam.
        critic_optimizer: Over `objective.critic_parameters()`. Default: Adam.
        critic_steps: Critic updates for each generator update. Default: 2.
        batch_size: Over all ranks. A loader brings its own. Default: 64.
        schedule: A function from the step to lam, such as a `LambdaSchedule`. Default: None.
        average: The decay of the generator's running average, which `sample` uses, or 0 for none.
            Default: 0.995.
        device: Where to train. `"auto"` takes an accelerator if there is one. Default: the
            generator's.
        precision: `"float32"`, or `"bfloat16"` or `"float16"` for autocast. Default: `"float32"`.
        seed: Of the trainer's own random stream. Torch's global one is left alone. Default: 0.
        units, recipe, profile: What `fit` passes on: the map from the networks' units to the
            data's, the settings, and what is known of the data. Default: None.

    Example:
        >>> from torch_robot.gan import Primal
        >>> trainer = Trainer(nn.Linear(3, 2), Primal(lam=5), latent_dim=3)
        >>> trainer.train(torch.randn(100, 2), steps=2, progress=False).sample(5).shape
        torch.Size([5, 2])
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
        profile: Encoder | None = None,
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
        self.batch_size = _checks.count("batch_size", batch_size)
        self._decay = _checks.share("average", average)
        self._rank, ranks = _distributed.rank_and_size()
        objective.distributed = ranks > 1
        self._seed, self._stream = seed, _random.Stream(seed, self.device)
        self._dtype = parameters[0].dtype
        self._recipe = recipe
        self._encoder = copy.deepcopy(profile or Encoder(units=units)).to(self.device)
        self._materialise()
        self._phases = self._make_phases(generator_optimizer, critic_optimizer, precision, ranks)
        self._averaged = copy_of(generator).eval().requires_grad_(False)
        self._position: dict[str, Any] = {}
        self._history = History()
        self._recent: list[Tensor] = []

    def _materialise(self) -> None:
        """Give lazy layers their weights, before anything is copied or shared between ranks."""
        one_hot = torch.zeros(2, self._encoder.levels, dtype=self._dtype, device=self.device)

        def inputs() -> list[Tensor]:
            return generator_inputs(draw_noise(self.generator, self._noise_shape, 2), one_hot)

        def fakes() -> list[Tensor]:
            return [self._encoder.attach(copy_of(self.generator).eval()(*inputs()), one_hot)]

        with _random.seeded(self._seed, self.device):
            materialise(self.generator, inputs)
            for network in self.objective.children():
                materialise(network, fakes)

    def _make_phases(
        self,
        for_generator: Optimizer | None,
        for_critic: Optimizer | None,
        precision: str,
        ranks: int,
    ) -> dict[str, Phase]:
        autocast = PRECISIONS[_checks.one_of("precision", precision, PRECISIONS)]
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
        """The number of generator updates so far."""
        return len(self._history)

    @property
    def history(self) -> dict[str, list[float]]:
        """For each step, `"critic_loss"`, `"generator_loss"`, `"rejected"` and `"lam"`.

        An entry is NaN where the objective has no such thing.
        """
        return self._history.read()

    @history.setter
    def history(self, series: dict[str, list[float]]) -> None:
        self._history = History(series)

    @property
    def sampler(self) -> nn.Module:
        """The averaged generator, from noise to samples in the data's units."""
        return self._encoder.sampler(self._averaged)

    @property
    def _model(self) -> Model:
        return Model(self._averaged, self._noise_shape, self._encoder)

    def sample(self, n: int, *, labels: Any = None, seed: int | None = None) -> Tensor:
        """Draw samples from the averaged generator.

        Args:
            n: The number of samples.
            labels: One class for all samples, or one for each, if `fit` was given labels. Default:
                each class is as common as among the samples that the model kept.
            seed: Default: None, which draws on torch's global generator.

        Returns:
            A tensor (n, ...) on the trainer's device. Text columns hold the codes of their
            categories, and a missing value is NaN.
        """
        return self._model.sample(n, labels, seed)

    def sample_table(self, n: int, *, labels: Any = None, seed: int | None = None) -> Any:
        """Draw rows as a DataFrame with the training table's column names and types.

        Each column of numbers is moved to its distribution among the kept rows, by quantiles. So
        integers stay integers, and a value stays within the range that each of its row's categories
        has there. Missing values are as common as in those rows.

        Args:
            n: The number of rows.
            labels: One class for all rows, or one for each, as in `sample`. Default: None.
            seed: Default: None, which draws on torch's global generator.

        Raises:
            ValueError: If the samples are images.
        """
        return self._model.sample_table(n, labels, seed)

    def _review_recent_batches(self) -> None:
        """Set the fence of `left_out`, if the last training had no sample of the data to do so.

        It is put off until it is needed, because generating for it takes as long as many steps.
        """
        if self._recent:
            self._model.set_fence(self.objective, self._recent)
            self._recent.clear()

    def left_out(self, data: Any, *, labels: Any = None) -> Tensor:
        """Tell which samples the model treats as outliers.

        Those are the samples that it generates nothing near to, and any that a `reference`
        excluded.

        Args:
            data: Samples as `fit` takes them. They need not be the training data.
            labels: Their classes, if `fit` was given labels. Default: None.

        Returns:
            Booleans (N,) on the CPU.
        """
        self._history.read()  # It raises if the training has diverged.
        self._review_recent_batches()
        return self._model.left_out(self.objective, data, labels)

    def _loss(self, player: str, batch: Tensor) -> Tensor:
        real, one_hot = (part.to(self._dtype) for part in self._encoder.encode(batch))
        # Ranks share one random stream, and each takes its part of the noise.
        size, draws = len(real) * _distributed.rank_and_size()[1], self.objective._fakes_per_real
        noises = [draw_noise(self.generator, self._noise_shape, size) for _ in range(draws)]
        noise = torch.cat([_distributed.shard(each) for each in noises])
        real, one_hot = self._encoder.attach(real, one_hot), one_hot.repeat(draws, 1)
        with torch.set_grad_enabled(player == "generator"):
            fake = self._encoder.attach(generate(self.generator, noise, one_hot), one_hot)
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
    def _update_average(self, all_finite: Tensor) -> None:
        """Update the averaged generator, unless `all_finite` is false.

        A loss that is not finite may be noticed only some steps later, and must not spoil the
        average until then.
        """
        # Early on the average is shorter, so that it forgets the untrained generator.
        rate = 1 - min(self._decay, (self.step - 1) / (self.step + 8))
        means, generator = self._averaged, self.generator
        for mean, value in zip(means.parameters(), generator.parameters(), strict=True):
            torch.where(all_finite, mean.lerp(value, rate), mean, out=mean)
        for kept, buffer in zip(means.buffers(), generator.buffers(), strict=True):
            torch.where(all_finite, buffer, kept, out=kept)

    def _take_step(self, batches: Iterator[Tensor], unit: float) -> None:
        if self.schedule is not None:
            self.objective.lam = self.schedule(self.step) / unit
        rounds = self.critic_steps if "critic" in self._phases else 0
        critic = [self._update("critic", batches) for _ in range(rounds)]
        generator = self._update("generator", batches)
        lam = math.nan if self.objective.lam is None else self.objective.lam * unit
        self._update_average(self._history.add(critic, generator, self.objective.rejected, lam))

    def _call_back(self, callbacks: Sequence[Callback], checkpoint: PathLike | None) -> bool:
        """Run the callbacks, and return whether any of them asks to stop."""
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
        labels: Any = None,
        checkpoint: PathLike | None = None,
        checkpoint_every: int = 500,
        callbacks: Sequence[Callback] = (),
        progress: bool = True,
    ) -> "Trainer":
        """Train until `self.step` is `steps`, so that the same call finishes a run that was loaded.

        Args:
            data: A tensor (N, ...), a Dataset or a loader, whose items may be tuples or dicts that
                hold the samples. A trainer from `fit` takes what `fit` did. Its categories then
                follow their shares in these data, and a new category is refused.
            steps: The step at which to stop.
            labels: The class of each sample, if `fit` was given labels. Default: None.
            checkpoint: A file that is written regularly, at the end, and on Ctrl-C or SIGTERM.
                Default: None.
            checkpoint_every: The number of steps between saves. Default: 500.
            callbacks: Functions that get the trainer after each step, and stop it by returning
                True. Default: none.
            progress: Show a progress bar. Default: True.

        Returns:
            The trainer itself.

        Raises:
            FloatingPointError: If a loss is not finite.
        """
        steps = _checks.count("steps", steps)
        every = _checks.count("checkpoint_every", checkpoint_every)
        if self.batch_size % (ranks := _distributed.rank_and_size()[1]):
            raise ValueError(f"batch_size must be a multiple of the {ranks} ranks.")
        if not isinstance(rows := data, TrainingSet):
            rows = self._encoder.prepare(data, labels, self._seed)
        reviewed = None if rows.sample is None else measured_rows(rows.sample)
        batches, unit = self._batches(rows), self._encoder.scale
        self.generator.train()
        self.objective.train()
        shown, left_out = progress and self._rank == 0, None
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
                last = stop or self.step == steps
                due = checkpoint is not None and not self.step % every
                if reviewed is not None and (last or due):
                    self._history.read()  # It raises if the training has diverged.
                    left_out = self._model.coverage(self.objective).review(reviewed)
                if checkpoint is not None and (last or due or self.step == 1):
                    self.save(checkpoint)
        self._history.read()
        if reviewed is not None and left_out is not None:
            report(self._encoder, reviewed, left_out)
        return self

    def _batches(self, rows: TrainingSet) -> Iterator[Tensor]:
        units = self._encoder.units
        like = next(self.generator.parameters()) if units is None else units.centre
        weights = [*self.generator.parameters(), *self.objective.parameters()]
        # Each layer holds its outputs before and after the activation.
        activations = 2 * sum(len(weight) for weight in weights if weight.ndim > 1)
        check_batch_size(self.batch_size, activations, like.device)
        batches = batches_of(
            rows.source, rows.places, self.batch_size, self._position, self._seed, like
        )
        if _compat.mixes_samples(self.generator) or _compat.mixes_samples(self.objective):
            batches = in_twos_at_least(batches)
        return batches if rows.sample is not None else map(self._remembered, batches)

    def _remembered(self, batch: Tensor) -> Tensor:
        count = max(math.ceil(_RECENT_ROWS / max(len(batch), 1)), 2)
        self._recent = [*self._recent, batch.detach()][-count:]
        return batch

    def state_dict(self) -> dict[str, Any]:
        """What a checkpoint holds."""
        self._review_recent_batches()
        return stored.state_of(self)

    def __getstate__(self) -> dict[str, Any]:
        self._review_recent_batches()
        return stored.pickled_form(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(stored.attributes_from(state))

    def save(self, path: PathLike) -> None:
        """Write a checkpoint to `path`. All ranks must call this, and rank 0 writes."""
        stored.save(self, path)

    def load(self, path: PathLike) -> "Trainer":
        """Restore the checkpoint at `path`, from a trainer that was built like this one.

        Raises:
            CheckpointError: If it is damaged or does not fit. The trainer is then unchanged.
        """
        return self.load_state_dict(files.read(path), path)

    def load_state_dict(self, state: dict[str, Any], origin: PathLike = "The state") -> "Trainer":
        """Restore the `state` from `state_dict`, as `load` does. Errors call it `origin`."""
        stored.restore(self, state, origin)
        return self
