"""`fit` and `load`: from the user's arguments, or a checkpoint, to a trainer."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tensor, nn

from torch_robot import _checks
from torch_robot.gan import batches, planning, review, trusted
from torch_robot.gan import checkpoint as files
from torch_robot.gan.checkpoint import CheckpointError, PathLike
from torch_robot.gan.methods import METHODS, TABLE
from torch_robot.gan.profile import Prepared, Profile, conditions_of
from torch_robot.gan.recipes import OwnNetworks, Recipe, build
from torch_robot.gan.schema import Schema
from torch_robot.gan.trainer import Callback, Trainer
from torch_robot.gan.units import Units
from torch_robot.stats.pairs import Features

_log = logging.getLogger(__name__)


def _names_with(feature: str) -> str:
    return ", ".join(name for name, method in TABLE.items() if getattr(method, feature))


def _refuse_idle(name: str, given: dict[str, Any], own: OwnNetworks, cleans: bool) -> None:
    """Raise for an argument that would have no effect."""
    method = TABLE[_checks.one_of("method", name, METHODS)]
    if "lam" in given and not method.takes_lam:
        raise ValueError(f"lam has no meaning for {name!r}; it is for {_names_with('takes_lam')}.")
    if "repulsion" in given and not method.is_minibatch:
        raise ValueError(f"repulsion has no meaning for {name!r}; it is for minibatch.")
    chooses_lam = method.takes_lam and "lam" not in given and not method.is_minibatch
    if "contamination" in given and not (chooses_lam or method.takes_contamination or cleans):
        raise ValueError(
            f"contamination has no effect here. It is for {_names_with('takes_contamination')}, "
            "for cleaning with a reference, and for choosing a cap when lam is not given."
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


class _Stored(NamedTuple):
    path: PathLike
    state: dict[str, Any]
    recipe: Recipe
    units: Units
    profile: Profile | None  # Checkpoints before version 3 have none.

    def trainer(
        self, own: OwnNetworks, device: torch.device, precision: str, features: Features | None
    ) -> Trainer:
        trainer = build(self.recipe, self.units, self.profile, own, device, precision, features)
        return trainer.load_state_dict(self.state, self.path)


def _stored(path: PathLike, own: OwnNetworks) -> _Stored:
    state = files.read(path)
    if state.get("recipe") is None:
        raise CheckpointError(
            f"{path} is from a Trainer with its own networks. Build that again and call its load."
        )
    recipe = Recipe(**state["recipe"])
    if recipe.own != own.names:
        wanted = " and ".join(f"{role}=" for role in recipe.own) or "no networks"
        raise CheckpointError(f"{path} is from a run that was given {wanted}. Give the same.")
    profile = None if state["profile"] is None else Profile.from_stored(state["profile"])
    return _Stored(path, state, recipe, Units(**state["modules"]["units"]), profile)


def _sample_of(source: Any, given: dict[str, Any]) -> Tensor:
    """Rows that stand for `source`. A loader's batch size joins the `given` settings."""
    sample, size = batches.sample_of(source, given["seed"])
    if size is not None and given.setdefault("batch_size", size) != size:
        raise ValueError(f"batch_size has no effect: the loader's batches have {size}.")
    return sample


def _opened(
    data: Any, labels: Any, schema: Schema, given: dict[str, Any]
) -> tuple[Any, Tensor, tuple[int, ...]]:
    """The source of the rows, a sample of them, and the shape of one sample of `data`."""
    source = batches.source_of(schema.encoded("data", data))
    sample = _sample_of(source, given)
    if sample.ndim > 4:
        raise ValueError(f"data must have at most 4 axes, (N, C, H, W); got {tuple(sample.shape)}.")
    shape = tuple(sample.shape[1:])
    if labels is not None or schema.classes is not None:
        sample = _sample_of(source := schema.source(data, labels), given)
    return source, sample, shape


def _numbers(rows: Tensor, profile: Profile) -> Tensor:
    """What the networks model of `rows`, in the data's units."""
    if (conditions := profile.conditions) is None:
        return rows
    return conditions.split(rows.to(conditions.totals))[0]


def _kept(sample: Tensor, profile: Profile) -> Tensor:
    if profile.verdicts is None:
        return sample
    return sample[~profile.dropped(sample).to(sample.device)]


def _resumed(
    stored: _Stored, data: Any, labels: Any, reference: Any, given: dict[str, Any], own: OwnNetworks
) -> Prepared:
    """The data for the `stored` run, if they and the arguments are those that it began with."""

    def refuse(difference: str) -> NoReturn:
        raise CheckpointError(
            f"{stored.path} is from {difference}. Resume with the same data and arguments, or "
            "choose another checkpoint."
        )

    recipe, profile = stored.recipe, stored.profile or Profile(Schema(stored.recipe.shape))
    schema, verdicts = profile.schema, profile.verdicts
    if (labels is None) != (schema.classes is None) and schema.label_column is None:
        refuse(f"a run {'with' if labels is None else 'without'} labels")
    if reference is not None:
        mark = trusted.hashes(trusted.checked_reference(reference, schema)).sum()
        if verdicts is None or verdicts.reference != mark:
            refuse("a run with another reference, or with none")
    source, sample, shape = _opened(data, labels, schema, given)
    for key, now in (given | {"shape": shape}).items():
        before = getattr(schema if key == "shape" else recipe, key)
        close = isinstance(now, float) and math.isclose(before or 0, now, rel_tol=1e-4)
        if key != "steps" and before != now and not close:
            refuse(f"a run with {key}={before!r}, and this one has {now!r}")
    numbers, spreads = _numbers(_kept(sample, profile), profile), None
    if recipe.standardize:
        spreads = stored.units.stretch.double()
    generator = own.adapted(profile).generator
    if planning.surveyed(numbers, spreads, generator, recipe.axes > 0)[0].differs_from(
        stored.units
    ):
        refuse("data with another centre or spread")
    return profile.prepared(source, None if stored.profile is None else sample)


def _profiled(
    data: Any,
    labels: Any,
    reference: Any,
    features: Features | None,
    given: dict[str, Any],
    own_networks: bool,
) -> tuple[Profile, Any, Tensor]:
    """What is known of new data, the source of their rows, and a sample of those.

    Whether to standardize joins the `given` settings.
    """
    schema = Schema.of(data, labels, own_networks)
    source, sample, shape = _opened(data, labels, schema, given)
    schema = schema.fitted_to(sample, shape, own_networks)
    profile = Profile(schema, conditions_of(schema, source, sample))
    given["standardize"] = planning.standardizes(_numbers(sample, profile), given)
    if reference is not None:
        profile.verdicts = trusted.judge(
            batches.indexed(source, "reference"),
            schema,
            trusted.checked_reference(reference, schema),
            features,
            given.get("contamination"),
            given["standardize"],
        )
    rows = review.reviewed_rows(sample)
    review.keep(profile, rows, ~profile.dropped(rows))
    return profile, source, sample


def _checked(**settings: Any) -> dict[str, Any]:
    """Those of the `settings` that were given."""
    given = {name: value for name, value in settings.items() if value is not None}
    for name in given.keys() & {"steps", "batch_size", "seed"}:
        given[name] = _checks.count(name, given[name], least=name != "seed")
    if "lam" in given:
        given["lam"] = _checks.positive("lam", given["lam"], infinite=True)
    if "contamination" in given:
        given["contamination"] = _checks.share("contamination", given["contamination"])
    if "repulsion" in given:
        given["repulsion"] = _checks.share("repulsion", given["repulsion"], below=math.inf)
    return given


def _resumes(checkpoint: PathLike | None, resume: bool) -> bool:
    if checkpoint is None:
        if resume:
            raise ValueError("resume=True needs checkpoint, the file to resume.")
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
    labels: Any = None,
    reference: Any = None,
    features: Features | None = None,
    contamination: float | None = None,
    repulsion: float | None = None,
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
    """Train a generator that leaves the outliers of `data` out.

    It chooses the networks, the units and the cap to suit the data. At the end it logs the share of
    the data that it left out, and `trainer.left_out(data)` tells which samples those are.

    Args:
        data: Numbers (N,), vectors (N, D), or images (N, H, W) or (N, C, H, W), in any units; a
            Dataset or DataLoader of those; or a DataFrame. Text, boolean and 0/1 columns are
            categories, which are never outliers for being rare. Identifiers and dates are left out.
        method: One of `METHODS`. `"minibatch"` needs no critic, and gives the most varied samples.
            Default: `"rwgan-1"`.
        lam: Half the cap, in the data's units. Default: chosen from the data, and logged.
        labels: The class of each sample, or the name of a column. Outliers are then judged within
            their class, and `sample(n, labels=)` generates a chosen one. Default: None.
        reference: A few hundred trusted samples. The data that they account for least are dropped
            before the training, which also catches outliers near the data. Default: None.
        features: A function or a module from a batch of samples to features (B, K), a map
            (B, C, H, W) or a list of those, such as a pretrained network. `"minibatch"` trains on
            these too, and the data are compared with a `reference` by them too. Default: None.
        contamination: The share of outliers to expect. It guides the choice of `lam`, and sets the
            strength of `"rwgan-b"` and `"rwgan-n"`. With a `reference`, 1.5 times this share is
            dropped. Default: 0.1, or with a `reference` an estimate.
        repulsion: For `"minibatch"`. Under one, samples are more typical and less varied.
            Default: 1.
        steps: The number of generator updates. Default: 4000 for images, and otherwise 1000. For
            `"minibatch"`, 3500 and 1500.
        batch_size: Over all ranks. Default: 64 for images, 128 for vectors and for `"minibatch"`,
            and 256 for `"primal"`.
        networks: `"mlp"`, or `"conv"` for images. Default: `"conv"` for images on a GPU.
        generator, critic: Your own networks, which are trained in place. They see the data centred
            on zero and about 0.3 wide, or within the range of a last sigmoid or tanh. The noise has
            the size in the generator's `latent_dim` attribute, or else that of its first layer.
            With `labels`, both get the indices of the classes as a second argument. Default: ours.
        standardize: Measure each column of a table, and `lam`, in robust standard deviations.
            Default: if the columns differ widely and `lam` is not given.
        seed: For the networks and the batches. Torch's global generator is left alone. Default: 0.
        device: Where to train. Default: `"auto"`, which takes an accelerator if there is one.
        precision: `"float32"`, or `"bfloat16"` or `"float16"` for autocast. Default: `"float32"`.
        checkpoint: A file to save the run to. Default: None.
        checkpoint_every: The number of steps between saves. Default: 500.
        resume: Continue from `checkpoint` if it exists, with its settings where none are given.
            Default: False.
        callbacks: Functions that get the trainer after each step, and stop it by returning True.
            Default: none.
        progress: Show a progress bar. Default: True.

    Returns:
        The `Trainer`. Draw from it with `sample(n)` or `sample_table(n)`.

    Raises:
        FileExistsError: If `checkpoint` exists and `resume` is False.
        CheckpointError: If the run to resume had other data or settings.
        FloatingPointError: If the training diverges. The last checkpoint stays intact.

    Example:
        >>> from torch_robot.data import toy_line
        >>> fit(toy_line().points, steps=2, progress=False).sample(5).shape
        torch.Size([5, 2])
    """
    own, device = OwnNetworks(generator, critic), _checks.device(device)
    given = _checked(
        method=method,
        lam=lam,
        contamination=contamination,
        repulsion=repulsion,
        steps=steps,
        batch_size=batch_size,
        networks=networks,
        standardize=standardize,
        seed=seed,
    )
    _refuse_idle(method, given, own, reference is not None)
    if TABLE[method].is_minibatch:
        given["has_features"] = features is not None
    elif features is not None and reference is None:
        raise ValueError(
            'features has no use without reference. Give trusted samples too, or use "minibatch".'
        )
    if _resumes(checkpoint, resume) and checkpoint is not None:
        stored = _stored(checkpoint, own)
        prepared = _resumed(stored, data, labels, reference, given, own)
        recipe = replace(stored.recipe, steps=given.get("steps", stored.recipe.steps))
        trainer = stored._replace(recipe=recipe).trainer(own, device, precision, features)
        if trainer.step >= recipe.steps:
            _log.warning(
                "%s is at step %d already. Raise steps to train on.", checkpoint, trainer.step
            )
    else:
        profile, source, sample = _profiled(
            data, labels, reference, features, given, bool(own.names)
        )
        prepared, kept = profile.prepared(source, sample), _kept(sample, profile)
        on_cpu, cleaned = device.type == "cpu", reference is not None
        recipe, found = planning.plan(
            _numbers(kept, profile), given, own.adapted(profile), on_cpu, cleaned
        )
        trainer = build(recipe, found.units, profile, own, device, precision, features)
        planning.adapt(trainer, found, profile.schema.samples(kept), profile.conditions)
    return trainer.train(
        prepared,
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
    features: Features | None = None,
    device: str | torch.device = "cpu",
    precision: str = "float32",
) -> Trainer:
    """Open a checkpoint that `fit` or `torch-robot train` wrote.

    Args:
        path: The file.
        generator, critic: If `fit` was given networks, ones like them. They get the stored weights.
            Default: None.
        features: To train on, those that `"minibatch"` was trained with. Sampling needs none.
            Default: None.
        device: Where to put the trainer. Default: `"cpu"`.
        precision: For any further training, as in `fit`. Default: `"float32"`.

    Returns:
        The `Trainer`, ready to sample or to train on.

    Raises:
        CheckpointError: If the file is damaged, is from a newer release, or needs other networks.

    Example:
        >>> load("runs/train/checkpoint.pt").sample(100)  # doctest: +SKIP
    """
    own = OwnNetworks(generator, critic)
    stored = _stored(path, own)
    if features is not None and not stored.recipe.has_features:
        raise CheckpointError(f"{path} is from a run that did not train on features. Give none.")
    return stored.trainer(own, _checks.device(device), precision, features)
