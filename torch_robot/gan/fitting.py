"""`fit` and `load`: from the user's arguments, or a checkpoint, to a trainer."""

import logging
import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import nn

from torch_robot import _checks
from torch_robot._datasets import Encoder
from torch_robot.gan import planning
from torch_robot.gan.checkpoint import CheckpointError, PathLike
from torch_robot.gan.methods import METHODS, TABLE
from torch_robot.gan.resuming import StoredRun, resumes
from torch_robot.gan.settings import OwnNetworks, build
from torch_robot.gan.trainer import Callback, Trainer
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


def fit(
    data: Any,
    method: str | None = None,
    lam: float | None = None,
    *,
    labels: Any = None,
    kinds: Mapping[Any, str] | None = None,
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
    seed: int | None = None,
    device: str | torch.device = "auto",
    precision: str | None = None,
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
            A DataFrame may have missing values, and its samples then lack values as often.
        method: One of `METHODS`. `"minibatch"` needs no critic, and gives the most varied samples.
            Default: `"rwgan-1"`.
        lam: Half the cap, in the data's units. Default: chosen from the data, and logged.
        labels: The class of each sample, or the name of a column. Outliers are then judged within
            their class, and `sample(n, labels=)` generates a chosen one. Default: None.
        kinds: `"number"`, `"category"` or `"skip"` for any of a table's columns, by name or, in an
            array, by index. Default: guessed from the values.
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
    stored = StoredRun.read(checkpoint, own) if resumes(checkpoint, resume) and checkpoint else None
    method = given.setdefault("method", stored.settings.method if stored else "rwgan-1")
    _refuse_idle(method, given, own, reference is not None)
    if TABLE[method].is_minibatch:
        given["has_features"] = features is not None
    elif features is not None and reference is None:
        raise ValueError(
            'features has no use without reference. Give trusted samples too, or use "minibatch".'
        )
    if stored:
        steps = given.get("steps", stored.settings.steps)
        # The checks come first, because the stored weights go into the user's own networks.
        rows = stored.checked_data(data, given, labels, kinds, reference)
        trainer = stored.trainer(device, precision, features, steps)
        rows = trainer._encoder.adopt(rows, data)
        if trainer.step >= steps:
            _log.warning(
                "%s is at step %d already. Raise steps to train on.", checkpoint, trainer.step
            )
    else:
        encoder = Encoder()
        rows = encoder.fit(
            data,
            labels=labels,
            kinds=kinds,
            reference=reference,
            features=features,
            contamination=given.get("contamination"),
            standardize=standardize,
            lam=given.get("lam"),
            own_networks=bool(own.names),
            may_be_flat=generator is None,
            seed=given.setdefault("seed", 0),
        )
        assert rows.geometry is not None
        given = planning.with_batch_size(given, rows)
        encoder.units, noise = planning.units_and_noise(
            rows.geometry, own.adapted(encoder).generator
        )
        settings = planning.plan(
            rows.geometry, noise, given, own, device.type == "cpu", reference is not None
        )
        precision = "float32" if precision is None else precision
        trainer, steps = build(settings, encoder, own, device, precision, features), settings.steps
        planning.adapt(trainer, encoder, rows)
    return trainer.train(
        rows,
        steps,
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
    precision: str | None = None,
) -> Trainer:
    """Open a checkpoint that `fit` or `torch-robot train` wrote.

    Args:
        path: The file.
        generator, critic: If `fit` was given networks, ones like them. They get the stored weights.
            Default: None.
        features: To train on, those that `"minibatch"` was trained with. Sampling needs none.
            Default: None.
        device: Where to put the trainer. Default: `"cpu"`.
        precision: For any further training, as in `fit`. Default: the run's own.

    Returns:
        The `Trainer`, ready to sample or to train on.

    Raises:
        CheckpointError: If the file is damaged, is from a newer release, or needs other networks.

    Example:
        >>> load("runs/train/checkpoint.pt").sample(100)  # doctest: +SKIP
    """
    stored = StoredRun.read(path, OwnNetworks(generator, critic))
    if features is not None and not stored.settings.has_features:
        raise CheckpointError(f"{path} is from a run that did not train on features. Give none.")
    return stored.trainer(_checks.device(device), precision, features)
