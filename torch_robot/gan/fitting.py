"""`fit` and `load`: networks, units and a schedule to suit the data."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torch_robot import _checks, _scale
from torch_robot.gan import batches
from torch_robot.gan import checkpoint as files
from torch_robot.gan import networks as nets
from torch_robot.gan.checkpoint import CheckpointError, PathLike
from torch_robot.gan.methods import METHODS, TABLE
from torch_robot.gan.probing import noise_shape, output_range
from torch_robot.gan.recipes import OwnNetworks, Recipe, build
from torch_robot.gan.trainer import Callback, Trainer
from torch_robot.gan.units import Survey, Units, survey

_log = logging.getLogger(__name__)

# lam starts at this share of the bulk's radius, so that the cap reaches the bulk from the centre.
_FIRST_LAM = 0.65
# It anneals over this share of the steps, but no longer than in a run of the usual length: a
# generator that has had the time to learn the outliers keeps them.
_ANNEALED_SHARE = 0.3
# With fewer columns than this, or with data that fill at most that many dimensions, a trained
# critic spans the true distances. Elsewhere the default lam is too loose a bound, and gets help.
_MANY_COLUMNS, _FEW_DIMENSIONS = 32, 4
# With screening, lam is steered to reject this share more than the expected outliers.
_SPARE_SHARE = 0.05


def _names_with(feature: str) -> str:
    return ", ".join(name for name, method in TABLE.items() if getattr(method, feature))


def _refuse_idle(name: str, given: dict[str, Any], own: OwnNetworks) -> None:
    """Raise for an argument that would have no effect."""
    method = TABLE[_checks.one_of("method", name, METHODS)]
    if "lam" in given and not method.takes_lam:
        raise ValueError(f"lam has no meaning for {name!r}; it is for {_names_with('takes_lam')}.")
    chooses_lam = method.takes_lam and "lam" not in given
    if "contamination" in given and not (chooses_lam or method.takes_contamination):
        raise ValueError(
            f"contamination has no effect here. It is for {_names_with('takes_contamination')}, "
            "and for choosing lam when that is not given."
        )
    for role, net in own._asdict().items():
        if net is not None and not isinstance(net, nn.Module):
            raise TypeError(f"{role} must be a torch.nn.Module; got {type(net).__name__}.")
    if own.critic is not None and not method.has_critic:
        raise ValueError(f"critic has no use: {name!r} trains without one. Leave it out.")
    if (
        "networks" in given
        and len(own.names) == 1 + method.has_critic
        and own.generator is not None
    ):
        raise ValueError("networks has no effect when the networks are your own. Leave it out.")


def _standardizes(sample: Tensor, given: dict[str, Any]) -> bool:
    if "standardize" in given:
        if _checks.flag("standardize", given["standardize"]) and sample.ndim != 2:
            raise ValueError(f"standardize is for tables (N, D); got {tuple(sample.shape)}.")
        return bool(given["standardize"])
    if sample.ndim != 2 or (ruler := _scale.ruling_column(_scale.subsample(sample))) is None:
        return False
    if "lam" not in given:
        _log.info("The columns differ widely in spread, so each is standardized.")
    elif given["lam"] < math.inf:
        _checks.warn(
            f"Column {ruler} is so much wider than others that it rules the distance, and they "
            "will be learnt badly. Pass standardize=True, with lam in standard deviations, or "
            "leave lam out. standardize=False silences this."
        )
    return given.get("lam", math.inf) == math.inf


def _surveyed(
    sample: Tensor, standardize: bool, generator: nn.Module | None, framed: bool = True
) -> tuple[Survey, tuple[int, ...]]:
    """The survey that suits the user's `generator`, or else ours, and the shape of its noise."""
    if generator is None:
        found = survey(sample, standardize, framed)
        return found, (nets.latent_dim(found.spanned),)
    noise = noise_shape(generator, None, tuple(sample.shape[1:]))
    return survey(sample, standardize, False, output_range(generator, noise)), noise


def _plan(
    name: str, sample: Tensor, given: dict[str, Any], own: OwnNetworks, on_cpu: bool
) -> tuple[Recipe, Survey]:
    """The `given` settings, and defaults for the rest."""
    method, shape, images = TABLE[name], tuple(sample.shape[1:]), sample.ndim > 2
    networks = given.get("networks", "conv" if images and not on_cpu else "mlp")
    _checks.one_of("networks", networks, ("mlp", "conv") if images else ("mlp",))
    steps = given.get("steps", usual_steps := 4000 if images else 1000)
    batch_size = given.get("batch_size", method.batch_size or (64 if images else 128))
    contamination, lam = given.get("contamination", 0.1), given.get("lam")
    found, noise = _surveyed(sample, standardize := _standardizes(sample, given), own.generator)
    many = math.prod(shape) >= _MANY_COLUMNS and found.spanned > _FEW_DIMENSIONS
    loose = lam is None and method.bounds_critic and many
    screen, first_lam, rejected = loose and method.screens, _FIRST_LAM * found.radius, None
    if lam is None and method.takes_lam:
        lam = _scale.suitable_lam(found.points, contamination, batch_size)
        if loose and not screen:
            rejected = 1 - _scale.bulk_share(contamination)
        elif screen and images:  # In a table, steering would set whole clean clusters aside.
            # Screening spares all that is within the cap, so that starts tighter.
            rejected, lam, first_lam = contamination + _SPARE_SHARE, lam / 2, first_lam / 2
        _log.info("Chose lam=%.4g from the data%s.", lam, ", and steers it lower" * bool(rejected))
    recipe = Recipe(
        method=name,
        shape=shape,
        noise=noise,
        networks=networks,
        axes=0 if found.axes is None else len(found.axes),
        spanned=found.spanned,
        own=own.names,
        standardize=standardize,
        steps=steps,
        batch_size=batch_size,
        seed=given["seed"],
        contamination=contamination,
        lam=lam,
        first_lam=first_lam,
        anneal_steps=round(_ANNEALED_SHARE * min(steps, usual_steps)),
        rejected=rejected,
        screen=screen,
        generator_rate=method.generator_rate or (5e-4 if images else 2.5e-4),
        critic_rate=1e-3,
        critic_steps=1 if images else 2,
        penalty=10.0 if images else 1.0,
    )
    return recipe, found


def _adapt(trainer: Trainer, found: Survey) -> None:
    """Give the last layers of a new generator what they need to know of the data."""
    for module in (*trainer.generator.modules(), *trainer.sampler.modules()):
        if isinstance(module, nets.Confine):
            ends = (torch.full_like(found.units.centre, end) for end in found.ends)
            module.confine(*map(found.units.inverse, ends))
        elif isinstance(module, nets.Frame) and found.axes is not None:
            module.axes.copy_(found.axes.to(module.axes.dtype))


def _stored(path: PathLike, own: OwnNetworks) -> tuple[dict[str, Any], Recipe, Units]:
    state = files.read(path)
    if state.get("recipe") is None:
        raise CheckpointError(
            f"{path} is from a Trainer with its own networks. Build that again and call its load."
        )
    recipe = Recipe(**state["recipe"])
    if recipe.own != own.names:
        wanted = " and ".join(f"{role}=" for role in recipe.own) or "no networks"
        raise CheckpointError(f"{path} is from a run that was given {wanted}. Give the same.")
    return state, recipe, Units(**state["modules"]["units"])


def _check_same_run(
    path: PathLike,
    recipe: Recipe,
    units: Units,
    sample: Tensor,
    given: dict[str, Any],
    own: OwnNetworks,
) -> None:
    advice = "Resume with the same data and arguments, or choose another checkpoint."
    for key, now in (given | {"shape": tuple(sample.shape[1:])}).items():
        before = getattr(recipe, key)
        close = isinstance(now, float) and math.isclose(before or 0, now, rel_tol=1e-4)
        if key != "steps" and before != now and not close:
            raise CheckpointError(
                f"{path} is from a run with {key}={before!r}, and this one has {now!r}. {advice}"
            )
    if _surveyed(sample, recipe.standardize, own.generator, recipe.axes > 0)[0].differs_from(units):
        raise CheckpointError(f"{path} is from data with another centre or spread. {advice}")


def _checked(**settings: Any) -> dict[str, Any]:
    """Those of the `settings` that were given."""
    given = {name: value for name, value in settings.items() if value is not None}
    for name in given.keys() & {"steps", "batch_size", "seed"}:
        given[name] = _checks.count(name, given[name], least=name != "seed")
    if "lam" in given:
        given["lam"] = _checks.positive("lam", given["lam"], infinite=True)
    if "contamination" in given:
        given["contamination"] = _checks.share("contamination", given["contamination"])
    return given


def _resumes(checkpoint: PathLike | None, resume: bool) -> bool:
    if checkpoint is None:
        if resume:
            raise ValueError("resume=True needs checkpoint, the file to go on from.")
        return False
    if Path(checkpoint).exists() and not resume:
        raise FileExistsError(f"{checkpoint} exists. Resume from it, or choose another place.")
    if resume and not Path(checkpoint).exists():
        _log.warning(
            "There is no checkpoint at %s to resume from, so this starts afresh.", checkpoint
        )
    return Path(checkpoint).exists()


def fit(
    data: Any,
    method: str = "rwgan-1",
    lam: float | None = None,
    *,
    contamination: float | None = None,
    steps: int | None = None,
    batch_size: int | None = None,
    networks: str | None = None,
    generator: nn.Module | None = None,
    critic: nn.Module | None = None,
    standardize: bool | None = None,
    seed: int = 0,
    device: str | torch.device = "auto",
    precision: str = "float32",
    checkpoint: PathLike | None = None,
    checkpoint_every: int = 500,
    resume: bool = False,
    callbacks: Sequence[Callback] = (),
    progress: bool = True,
) -> Trainer:
    """Train a generator on `data`, and return the trainer. Draw from it with `.sample(n)`.

    Args:
        data: Numbers (N,), vectors (N, D), or images (N, H, W) or (N, C, H, W), in any units; or a
            Dataset or DataLoader of those, with or without labels.
        method: One of `METHODS`.
        lam: Half the cap, in the data's units. By default it is chosen from the data and logged.
        contamination: The share of outliers expected, 0.1 by default. It sets the strength of
            `"rwgan-b"` and `"rwgan-n"`, and guides the choice of `lam`.
        networks: `"mlp"`, or `"conv"` for images. By default images get `"conv"` on a GPU.
        generator, critic: Your own networks, which are trained in place. They see the data centred
            on zero and about 0.3 wide, or within the range of a last sigmoid or tanh. The noise has
            the size in the generator's `latent_dim` attribute, or else that of its first layer.
        standardize: Measure each column of a table, and `lam`, in robust standard deviations. By
            default that is done if the columns differ widely and `lam` is not given.
        resume: Go on from `checkpoint` if it exists, with its settings where none are given.
            Without this, it is never overwritten.

    The other arguments are those of `Trainer` and `Trainer.train`.
    """
    own, device = OwnNetworks(generator, critic), _checks.device(device)
    given = _checked(
        method=method,
        lam=lam,
        contamination=contamination,
        steps=steps,
        batch_size=batch_size,
        networks=networks,
        standardize=standardize,
        seed=seed,
    )
    _refuse_idle(method, given, own)
    resumes, source = _resumes(checkpoint, resume), batches.source_of(data)
    sample, own_batch_size = batches.glimpse(source, given["seed"])
    if sample.ndim > 4:
        raise ValueError(f"data must have at most 4 axes, (N, C, H, W); got {tuple(sample.shape)}.")
    if (
        own_batch_size is not None
        and given.setdefault("batch_size", own_batch_size) != own_batch_size
    ):
        raise ValueError(f"batch_size has no effect: the loader's batches have {own_batch_size}.")
    if checkpoint is not None and resumes:
        state, recipe, units = _stored(checkpoint, own)
        _check_same_run(checkpoint, recipe, units, sample, given, own)
        recipe = replace(recipe, steps=given.get("steps", recipe.steps))
        trainer = build(recipe, units, own, device, precision).load_state_dict(state, checkpoint)
        if trainer.step >= recipe.steps:
            _log.warning(
                "%s is at step %d already. Raise steps to train on.", checkpoint, trainer.step
            )
    else:
        recipe, found = _plan(method, sample, given, own, device.type == "cpu")
        trainer = build(recipe, found.units, own, device, precision)
        _adapt(trainer, found)
    return trainer.train(
        source,
        recipe.steps,
        checkpoint=checkpoint,
        checkpoint_every=checkpoint_every,
        callbacks=callbacks,
        progress=progress,
    )


def load(
    path: PathLike,
    *,
    generator: nn.Module | None = None,
    critic: nn.Module | None = None,
    device: str | torch.device = "cpu",
    precision: str = "float32",
) -> Trainer:
    """The trainer in a checkpoint that `fit` or `torch-robot train` wrote.

    If `fit` was given networks, give ones like them, and they get the stored weights.
    """
    state, recipe, units = _stored(path, own := OwnNetworks(generator, critic))
    return build(recipe, units, own, _checks.device(device), precision).load_state_dict(state, path)
