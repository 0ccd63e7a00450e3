"""The defaults of `fit`: units, networks, lam and a schedule to suit the data."""

import logging
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_robot import _checks, _robust
from torch_robot._datasets import Encoder, TrainingSet
from torch_robot._datasets.batches import check_batch_size
from torch_robot._datasets.encoder import USUAL_CONTAMINATION
from torch_robot._datasets.units import Geometry, Units
from torch_robot._devices import CPU
from torch_robot.gan import networks as nets
from torch_robot.gan.methods import TABLE, Method
from torch_robot.gan.probing import noise_shape, output_range
from torch_robot.gan.settings import OwnNetworks, Settings
from torch_robot.gan.trainer import Trainer
from torch_robot.nn.screening_lam import screening_lam

_log = logging.getLogger(__name__)

# lam starts at this share of the bulk's radius, so that the cap reaches the bulk from the centre.
_FIRST_LAM = 0.65
_LEAST_ACTIVATIONS = 256  # Any pair of networks holds about this many for each sample, or more.
# lam anneals over this share of the steps, but for no longer than in a run of the usual length. A
# generator that has had the time to learn the outliers keeps them.
_ANNEALED_SHARE = 0.3
# From this many columns on, a trained critic spans only a part of the distances, unless the data
# fill no more than a few dimensions.
_MANY_COLUMNS, _FEW_DIMENSIONS = 32, 4
# With screening, lam is steered to reject this share more than the expected outliers.
_SPARE_SHARE = 0.05
_MOST_ROOM_FOR_TAILS = 1.5
_SHORT_AVERAGE = 0.98  # Without a critic the weights do not cycle, and a long average only blurs.


def with_batch_size(given: dict[str, Any], rows: TrainingSet) -> dict[str, Any]:
    """Add a loader's batch size to the `given` settings."""
    if rows.batch_size is None:
        return given
    if given.get("batch_size", rows.batch_size) != rows.batch_size:
        raise ValueError(f"batch_size has no effect: the loader's batches have {rows.batch_size}.")
    return given | {"batch_size": rows.batch_size}


def _room_for_tails(points: Tensor, contamination: float) -> float:
    """The factor by which to widen lam for long tails, which follow the bulk with no gap."""
    radii = _robust.costs_to_centre(points, "euclidean")
    radius = _robust.bulk_radius(radii, _robust.bulk_share(contamination))
    return min(_robust.room_for_tail(radii, radius), _MOST_ROOM_FOR_TAILS)


def units_and_noise(
    geometry: Geometry, generator: nn.Module | None
) -> tuple[Units, tuple[int, ...]]:
    """The units that suit the user's `generator`, or else ours, and the shape of its noise."""
    if generator is None:
        return geometry.units(), (nets.latent_dim(geometry.spanned),)
    inner = generator.net if isinstance(generator, nets.Own) else generator
    noise = noise_shape(generator, getattr(inner, "latent_dim", None), geometry.shape)
    return geometry.units(output_range(generator, noise)), noise


class _CapPlan(NamedTuple):
    """How lam goes during the training. The fields are those of `Settings`."""

    lam: float | None
    first_lam: float
    rejected: float | None = None
    screen: bool = False


def _cap_plan(
    method: Method,
    geometry: Geometry,
    contamination: float,
    batch_size: int,
    cleaned: bool,
) -> _CapPlan:
    """Choose lam and its course, for a user who has left it open.

    In few dimensions the rule's lam is used as it is. In many, a trained critic spans only a part
    of the true distances, so that lam would never bind. For example, on Fashion-MNIST the rule
    gives 5.5. `rwgan-1` then screens its batches, starts from half of that, and steers lam down
    until 15% of each batch is rejected, which it is at about 1.3.
    """
    if method.is_minibatch:
        return _CapPlan(screening_lam(geometry.points), first_lam=0.0)
    first_lam = _FIRST_LAM * geometry.radius
    lam = _robust.suitable_lam(geometry.points, 0 if cleaned else contamination, batch_size)
    if geometry.spreads is not None:
        lam *= _room_for_tails(geometry.points, contamination)
    many_dimensions = (
        geometry.points.shape[1] >= _MANY_COLUMNS and geometry.spanned > _FEW_DIMENSIONS
    )
    if cleaned or not (many_dimensions and method.bounds_critic):
        return _CapPlan(lam, first_lam)
    if not method.screens:  # Learnt weights meet any higher share by dropping good data.
        return _CapPlan(lam, first_lam, rejected=contamination)
    if len(geometry.shape) < 2:  # In a table, steering would set whole clean clusters aside.
        return _CapPlan(lam, first_lam, screen=True)
    # Screening spares all that is within the cap, so the cap starts tighter.
    return _CapPlan(lam / 2, first_lam / 2, contamination + _SPARE_SHARE, screen=True)


def plan(
    geometry: Geometry,
    noise: tuple[int, ...],
    given: dict[str, Any],
    own: OwnNetworks,
    on_cpu: bool,
    cleaned: bool,
) -> Settings:
    """The `given` settings, and defaults for the rest. `cleaned` data have no outliers left."""
    name, images = given["method"], len(geometry.shape) > 1
    method, contamination = TABLE[name], given.get("contamination", USUAL_CONTAMINATION)
    networks = given.get("networks", "conv" if images and not on_cpu else "mlp")
    _checks.one_of("networks", networks, ("mlp", "conv") if images else ("mlp",))
    steps = given.get("steps", usual_steps := method.steps[images])
    batch_size = given.get("batch_size", method.batch_size or (64 if images else 128))
    if on_cpu:  # The trainer checks too, but planning for such a batch would take long.
        check_batch_size(batch_size, 3 * math.prod(geometry.shape) + _LEAST_ACTIVATIONS, CPU)
    cap = _CapPlan(given.get("lam"), 0.0 if method.is_minibatch else _FIRST_LAM * geometry.radius)
    if cap.lam is None and method.takes_lam:
        cap = _cap_plan(method, geometry, contamination, batch_size, cleaned)
        _log.info(
            "Chose lam=%.4g from the data%s.",
            cap.lam,
            ", and steers it lower" if cap.rejected else "",
        )
    return Settings(
        method=name,
        shape=geometry.shape,
        noise=noise,
        networks=networks,
        axes=0 if geometry.axes is None else len(geometry.axes),
        spanned=geometry.spanned,
        own=own.names,
        standardize=geometry.spreads is not None,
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
        average=_SHORT_AVERAGE if method.is_minibatch and images else Settings.average,
    )


def _confine(layer: nets.Confine, encoder: Encoder, rows: TrainingSet) -> None:
    """Keep each pixel within the range of the images that lie near the bulk."""
    schema, conditions, units = encoder.schema, encoder.conditions, encoder.units
    assert schema and units and rows.geometry and rows.sample is not None  # noqa: PT018
    samples = _robust.subsample(schema.samples(encoder.kept(rows.sample)))[rows.geometry.near]
    ends = [torch.full_like(layer.low, float(end), device="cpu") for end in samples.aminmax()]
    if conditions is not None:
        classes = conditions.categories.value[:, None]
        ends = [conditions.categories.remove(end.to(classes), classes) for end in ends]
    layer.confine(*(units.inverse(end.to(units.centre)) for end in ends))


def adapt(trainer: Trainer, encoder: Encoder, rows: TrainingSet) -> None:
    """Give the last layers of a new generator what they need to know of the data."""
    for layer in (*trainer.generator.modules(), *trainer.sampler.modules()):
        if isinstance(layer, nets.Confine):
            _confine(layer, encoder, rows)
        elif isinstance(layer, nets.Frame) and rows.geometry and rows.geometry.axes is not None:
            layer.axes.copy_(rows.geometry.axes.to(layer.axes.dtype))
