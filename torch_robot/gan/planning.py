"""The defaults of `fit`: units, networks, lam and a schedule to suit the data."""

import logging
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_robot import _checks, _default_lam, _pair_costs, _samples, _spreads
from torch_robot._devices import CPU
from torch_robot.gan import networks as nets
from torch_robot.gan.batches import check_batch_size
from torch_robot.gan.conditions import Conditions
from torch_robot.gan.methods import TABLE, Method
from torch_robot.gan.probing import noise_shape, output_range
from torch_robot.gan.recipes import OwnNetworks, Recipe
from torch_robot.gan.trainer import Trainer
from torch_robot.gan.units import Survey, survey
from torch_robot.nn.screening_lam import screening_lam

_log = logging.getLogger(__name__)

# lam starts at this share of the bulk's radius, so that the cap reaches the bulk from the centre.
_FIRST_LAM = 0.65
_LEAST_ACTIVATIONS = 256  # Any pair of networks holds about this many for each sample, or more.
# It anneals over this share of the steps, but no longer than in a run of the usual length: a
# generator that has had the time to learn the outliers keeps them.
_ANNEALED_SHARE = 0.3
_MANY_COLUMNS = (
    32  # From this many columns on, a trained critic spans only a part of the distances,
)
_FEW_DIMENSIONS = 4  # unless the data fill at most this many dimensions.
# With screening, lam is steered to reject this share more than the expected outliers.
_SPARE_SHARE = 0.05
_MOST_ROOM_FOR_TAILS = 1.5
_SHORT_AVERAGE = 0.98  # Without a critic the weights do not cycle, and a long average only blurs.


def standardizes(sample: Tensor, given: dict[str, Any]) -> bool:
    if "standardize" in given:
        if _checks.flag("standardize", given["standardize"]) and sample.ndim != 2:
            raise ValueError(f"standardize is for tables (N, D); got {tuple(sample.shape)}.")
        return bool(given["standardize"])
    if sample.ndim != 2 or (widest := _spreads.dominant_column(_samples.subsample(sample))) is None:
        return False
    if "lam" not in given:
        _log.info("The columns differ widely in spread, so each is standardized.")
    elif given["lam"] < math.inf:
        _checks.warn(
            f"Column {widest} is so much wider than others that it dominates the distance, so "
            "they will be learnt badly. Pass standardize=True, with lam in standard deviations, "
            "or leave lam out. standardize=False silences this."
        )
    return given.get("lam", math.inf) == math.inf


def _skew_aware_spreads(table: Tensor, contamination: float) -> Tensor:
    """Robust deviations (D,) that also allow for skew, which a median deviation cannot see."""
    rows = _samples.subsample(table)
    level = rows.new_tensor(max(0.85 - contamination, 0.5))
    reach = (rows - rows.median(0).values).abs().quantile(level, 0)
    return _spreads.column_spreads(rows).maximum(reach / torch.special.ndtri((1 + level) / 2))


def _room_for_tails(points: Tensor, contamination: float) -> float:
    """A factor for lam. Real tables have long tails, which run on from the bulk without a gap."""
    radii = _pair_costs.costs_to_centre(points, "euclidean")
    radius = _spreads.bulk_radius(radii, _default_lam.bulk_share(contamination))
    return min(_default_lam.room_for_tail(radii, radius), _MOST_ROOM_FOR_TAILS)


def surveyed(
    sample: Tensor, spreads: Tensor | None, generator: nn.Module | None, framed: bool = True
) -> tuple[Survey, tuple[int, ...]]:
    """The survey that suits the user's `generator`, or else ours, and the shape of its noise."""
    if generator is None:
        found = survey(sample, spreads, framed)
        return found, (nets.latent_dim(found.spanned),)
    inner = generator.net if isinstance(generator, nets.Own) else generator
    noise = noise_shape(generator, getattr(inner, "latent_dim", None), tuple(sample.shape[1:]))
    return survey(sample, spreads, False, output_range(generator, noise)), noise


class _CapPlan(NamedTuple):
    """How lam goes during the training. The fields are those of `Recipe`."""

    lam: float | None
    first_lam: float
    rejected: float | None = None
    screen: bool = False


def _cap_plan(
    method: Method,
    found: Survey,
    contamination: float,
    batch_size: int,
    standardize: bool,
    images: bool,
    cleaned: bool,
) -> _CapPlan:
    """For a lam that the user left open.

    In few dimensions the rule's lam is used as it is. In many, a trained critic spans only a part
    of the true distances, so that lam would never bind. For example, on Fashion-MNIST the rule
    gives 5.5. `rwgan-1` then screens its batches, starts from half of that, and steers lam down
    until 15% of each batch is rejected, which it is at about 1.3.
    """
    if method.is_minibatch:
        return _CapPlan(screening_lam(found.points), first_lam=0.0)
    first_lam = _FIRST_LAM * found.radius
    lam = _default_lam.suitable_lam(found.points, 0 if cleaned else contamination, batch_size)
    if standardize:
        lam *= _room_for_tails(found.points, contamination)
    many_dimensions = found.points.shape[1] >= _MANY_COLUMNS and found.spanned > _FEW_DIMENSIONS
    if cleaned or not (many_dimensions and method.bounds_critic):
        return _CapPlan(lam, first_lam)
    if not method.screens:  # Learnt weights meet any higher share by dropping good data.
        return _CapPlan(lam, first_lam, rejected=contamination)
    if not images:  # In a table, steering would set whole clean clusters aside.
        return _CapPlan(lam, first_lam, screen=True)
    # Screening spares all that is within the cap, so the cap starts tighter.
    return _CapPlan(lam / 2, first_lam / 2, contamination + _SPARE_SHARE, screen=True)


def plan(
    sample: Tensor, given: dict[str, Any], own: OwnNetworks, on_cpu: bool, cleaned: bool
) -> tuple[Recipe, Survey]:
    """The `given` settings, and defaults for the rest. `cleaned` data have no outliers left."""
    name, standardize, images = given["method"], given["standardize"], sample.ndim > 2
    method, contamination = TABLE[name], given.get("contamination", 0.1)
    networks = given.get("networks", "conv" if images and not on_cpu else "mlp")
    _checks.one_of("networks", networks, ("mlp", "conv") if images else ("mlp",))
    steps = given.get("steps", usual_steps := method.steps[images])
    batch_size = given.get("batch_size", method.batch_size or (64 if images else 128))
    if on_cpu:  # The trainer checks too, but planning for such a batch would take long.
        check_batch_size(batch_size, 3 * sample[0].numel() + _LEAST_ACTIVATIONS, CPU)
    spreads = _skew_aware_spreads(sample, contamination) if standardize else None
    found, noise = surveyed(sample, spreads, own.generator)
    cap = _CapPlan(given.get("lam"), 0.0 if method.is_minibatch else _FIRST_LAM * found.radius)
    if cap.lam is None and method.takes_lam:
        cap = _cap_plan(method, found, contamination, batch_size, standardize, images, cleaned)
        _log.info(
            "Chose lam=%.4g from the data%s.",
            cap.lam,
            ", and steers it lower" if cap.rejected else "",
        )
    recipe = Recipe(
        method=name,
        shape=tuple(sample.shape[1:]),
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
        **cap._asdict(),
        anneal_steps=round(_ANNEALED_SHARE * min(steps, usual_steps)),
        generator_rate=method.generator_rate or (5e-4 if images else 2.5e-4),
        critic_rate=1e-3,
        critic_steps=1 if images else 2,
        penalty=10.0 if images else 1.0,
        has_features=given.get("has_features", False),
        repulsion=given.get("repulsion", 1.0),
        average=_SHORT_AVERAGE if method.is_minibatch and images else Recipe.average,
    )
    return recipe, found


def adapt(trainer: Trainer, found: Survey, samples: Tensor, conditions: Conditions | None) -> None:
    """Give the last layers of a new generator what they need to know of the `samples`."""
    for module in (*trainer.generator.modules(), *trainer.sampler.modules()):
        if isinstance(module, nets.Confine):
            ends = _samples.subsample(samples)[found.near].aminmax()
            images = [torch.full_like(module.low, end, device="cpu") for end in map(float, ends)]
            if conditions is not None:
                classes = conditions.categories.value[:, None]
                images = [conditions.categories.remove(i.to(classes), classes) for i in images]
            module.confine(*(found.units.inverse(i.to(found.units.centre)) for i in images))
        elif isinstance(module, nets.Frame) and found.axes is not None:
            module.axes.copy_(found.axes.to(module.axes.dtype))
