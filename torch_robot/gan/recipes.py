"""`fit`: networks, units and a schedule to suit the data."""

import logging
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_robot import _checks, _random, _scale
from torch_robot._devices import made_on_cpu, widest_float
from torch_robot.gan import checkpoint as files
from torch_robot.gan import networks as nets
from torch_robot.gan import objectives
from torch_robot.gan.checkpoint import CheckpointError, PathLike
from torch_robot.gan.phase import default_optimizer
from torch_robot.gan.trainer import Trainer
from torch_robot.gan.units import Units
from torch_robot.nn import LambdaSchedule

_log = logging.getLogger(__name__)

METHODS = ("wgan", "rwgan-1", "rwgan-2", "rwgan-b", "rwgan-n", "rwgan-d", "primal", "rwgan-matched")
_TAKES_LAM = ("rwgan-1", "rwgan-2", "primal", "rwgan-matched")
_TAKES_CONTAMINATION = ("rwgan-b", "rwgan-n")
# The networks see data whose median distance from the centre is this times sqrt(D).
_SPREAD = 0.3
# lam starts at this share of that distance, so that the cap reaches the bulk from the centre.
_FIRST_LAM = 0.65
_ANNEALED_SHARE = 0.3

Recipe = dict[str, Any]


def _objective(recipe: Recipe, lam: float) -> objectives.Objective:
    def net() -> torch.nn.Module:
        return nets.critic(tuple(recipe["shape"]), recipe["networks"])

    share, penalty = recipe["contamination"], {"penalty": recipe["penalty"]}
    warmup = recipe["anneal_steps"] // 3
    return {
        "wgan": lambda: objectives.WGAN(net(), **penalty),
        "rwgan-1": lambda: objectives.RWGAN1(net(), lam, **penalty),
        "rwgan-2": lambda: objectives.RWGAN2(net(), net(), lam, **penalty),
        "rwgan-b": lambda: objectives.RWGANB(net(), net(), share, warmup=warmup, **penalty),
        "rwgan-n": lambda: objectives.RWGANN(net(), share, **penalty),
        "rwgan-d": lambda: objectives.RWGAND(net(), **penalty),
        "primal": lambda: objectives.Primal(lam),
        "rwgan-matched": lambda: objectives.RWGANMatched(net(), lam, **penalty),
    }[recipe["method"]]()


@made_on_cpu()
def _build(recipe: Recipe, units: Units, device: torch.device, precision: str) -> Trainer:
    shape, lam = tuple(recipe["shape"]), recipe["lam"]
    with _random.seeded(recipe["seed"]):
        generator = nets.generator(shape, recipe["networks"]).to(device)
        objective = _objective(recipe, (lam or 1) / units.scale.item()).to(device)
    schedule = None
    if lam is not None and lam < math.inf:
        schedule = LambdaSchedule(max(recipe["first_lam"], lam), lam, recipe["anneal_steps"])
    generating = [*generator.parameters(), *objective.generator_parameters()]
    trainer = Trainer(
        generator,
        objective,
        nets.latent_dim(shape),
        generator_optimizer=default_optimizer(generating, recipe["generator_rate"]),
        critic_optimizer=default_optimizer(objective.critic_parameters(), recipe["critic_rate"]),
        critic_steps=recipe["critic_steps"],
        batch_size=recipe["batch_size"],
        schedule=schedule,
        precision=precision,
        seed=recipe["seed"],
    )
    dtype = widest_float(device) if units.centre.dtype == torch.float64 else torch.float32
    trainer._units, trainer._recipe = units.to(device, dtype), recipe
    return trainer


def _measure(data: Tensor) -> tuple[Units, float, tuple[float, float]]:
    """The data's units, the radius of their bulk, and the range of values near it."""
    sample = _scale.subsample(data)
    centre = _scale.geometric_median(sample)
    radii = _scale.distances_to(sample, centre)
    radius = _scale.bulk_radius(radii, 0.5)
    if radius == 0:
        raise ValueError("data are all but constant, so there is nothing to learn.")
    low, high = (end.item() for end in sample[radii <= 4 * radius].aminmax())
    unit = radius / (_SPREAD * math.sqrt(sample.shape[1]))
    return Units(centre.view(data.shape[1:]).to(data.dtype), unit), radius, (low, high)


def _default_lam(data: Tensor, method: str, contamination: float, batch_size: int) -> float:
    lam = _scale.suitable_lam(data, contamination, batch_size)
    if method in ("rwgan-1", "rwgan-2"):
        # A trained critic spans less of the true distances the more dimensions there are, so its
        # bound must be tighter to bind. The power is fitted to 2 and to 784 dimensions.
        lam *= min((4 / data[0].numel()) ** 0.32, 1)
    return lam


def _check_settings(method: str, lam: Any, contamination: Any) -> None:
    _checks.one_of("method", method, METHODS)
    if lam is not None and method not in _TAKES_LAM:
        raise ValueError(f"lam has no meaning for {method!r}; it is for {', '.join(_TAKES_LAM)}.")
    chooses_lam = method in _TAKES_LAM and lam is None
    if contamination is not None and not (chooses_lam or method in _TAKES_CONTAMINATION):
        raise ValueError(
            f"contamination has no effect here. It is for {' and '.join(_TAKES_CONTAMINATION)}, "
            "and for choosing lam when that is not given."
        )


def _resumed(path: PathLike, recipe: Recipe, device: torch.device, precision: str) -> Trainer:
    trainer = load(path, device=device, precision=precision)
    for key in (
        "method",
        "shape",
        "networks",
        "batch_size",
        "seed",
        "contamination",
        "lam",
        "radius",
    ):
        before, now = (trainer._recipe or {})[key], recipe[key]
        if before != now and not (
            isinstance(now, float) and math.isclose(before, now, rel_tol=1e-4)
        ):
            raise CheckpointError(
                f"{path} is from a run with {key}={before!r}, and this one has {now!r}. "
                "Resume with the same data and arguments, or choose another checkpoint."
            )
    return trainer


def fit(
    data: Any,
    method: str = "rwgan-1",
    lam: float | None = None,
    *,
    contamination: float | None = None,
    steps: int | None = None,
    batch_size: int | None = None,
    networks: str | None = None,
    seed: int = 0,
    device: str | torch.device = "auto",
    precision: str = "float32",
    checkpoint: PathLike | None = None,
    checkpoint_every: int = 500,
    resume: bool = False,
    callbacks: Sequence[Callable[[Trainer], bool | None]] = (),
    progress: bool = True,
) -> Trainer:
    """Train a generator on `data`, and return the trainer. Draw from it with `.sample(n)`.

    Args:
        data: Numbers (N,), vectors (N, D), or images (N, H, W) or (N, C, H, W), in any units.
        method: One of `METHODS`.
        lam: Half the cap, in the data's units. By default it is chosen from the data and logged.
        contamination: The share of outliers expected, 0.1 by default. It sets the strength of
            `"rwgan-b"` and `"rwgan-n"`, and guides the choice of `lam`.
        networks: `"mlp"`, or `"conv"` for images. By default images get `"conv"` on a GPU.
        resume: Go on from `checkpoint` if it exists. Without this, it is never overwritten.

    The other arguments are those of `Trainer` and `Trainer.train`.
    """
    _check_settings(method, lam, contamination)
    data, device = _scale.checked_sample("data", data, least=4, varied=True), _checks.device(device)
    if data.ndim > 4:
        raise ValueError(f"data must have at most 4 axes, (N, C, H, W); got {tuple(data.shape)}.")
    if resume and checkpoint is None:
        raise ValueError("resume=True needs checkpoint, the file to go on from.")
    exists = checkpoint is not None and Path(checkpoint).exists()
    if exists and not resume:
        raise FileExistsError(f"{checkpoint} exists. Resume from it, or choose another place.")
    images = data.ndim > 2
    networks = networks or ("conv" if images and device.type != "cpu" else "mlp")
    _checks.one_of("networks", networks, ("mlp", "conv") if images else ("mlp",))
    steps = _checks.count("steps", (4000 if images else 1000) if steps is None else steps)
    if batch_size is None:
        batch_size = 256 if method == "primal" else 64 if images else 128
    contamination = 0.1 if contamination is None else _checks.share("contamination", contamination)
    if lam is not None:
        lam = _checks.positive("lam", lam, infinite=True)
    elif method in _TAKES_LAM:
        lam = _default_lam(data, method, contamination, batch_size)
        _log.info("Chose lam=%.4g from the data.", lam)
    units, radius, (low, high) = _measure(data)
    recipe = {
        "method": method,
        "shape": list(data.shape[1:]),
        "networks": networks,
        "batch_size": _checks.count("batch_size", batch_size),
        "seed": _checks.count("seed", seed, least=0),
        "contamination": contamination,
        "lam": lam,
        "radius": radius,
        "first_lam": _FIRST_LAM * radius,
        "anneal_steps": round(_ANNEALED_SHARE * steps),
        "generator_rate": 1e-3 if method == "primal" else 5e-4 if images else 2.5e-4,
        "critic_rate": 1e-3,
        "critic_steps": 1 if images else 2,
        "penalty": 10.0 if images else 1.0,
    }
    if checkpoint is not None and exists:
        trainer = _resumed(checkpoint, recipe, device, precision)
    else:
        trainer = _build(recipe, units, device, precision)
        for module in (*trainer.generator.modules(), *trainer.sampler.modules()):
            if isinstance(module, nets.Confine):
                module.low.copy_(units.inverse(torch.full_like(units.centre, low)))
                module.high.copy_(units.inverse(torch.full_like(units.centre, high)))
    return trainer.train(
        data,
        steps,
        checkpoint=checkpoint,
        checkpoint_every=checkpoint_every,
        callbacks=callbacks,
        progress=progress,
    )


def load(
    path: PathLike, *, device: str | torch.device = "cpu", precision: str = "float32"
) -> Trainer:
    """The trainer in a checkpoint that `fit` or `torch-robot train` wrote."""
    state = files.read(path)
    if state.get("recipe") is None:
        raise CheckpointError(
            f"{path} is from a Trainer with its own networks. Build that again and call its load."
        )
    units = state["modules"]["units"]
    units = Units(units["centre"], units["scale"].item())
    return _build(state["recipe"], units, _checks.device(device), precision)._take_up(state, path)
