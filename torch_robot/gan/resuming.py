"""Opening a run that `fit` has stored, and checking that it is resumed with what it began with."""

import logging
import math
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import torch

from torch_robot._datasets import Encoder, TrainingSet
from torch_robot._datasets.encoder import opened
from torch_robot._datasets.units import Geometry
from torch_robot.gan import checkpoint, planning
from torch_robot.gan.checkpoint import CheckpointError, PathLike
from torch_robot.gan.settings import OwnNetworks, Settings, build
from torch_robot.gan.trainer import Trainer
from torch_robot.stats.pairs import Features

_log = logging.getLogger(__name__)


def resumes(path: PathLike | None, resume: bool) -> bool:
    """Whether there is a run at `path` to resume. An existing one is never overwritten."""
    if path is None:
        if resume:
            raise ValueError("resume=True needs checkpoint, the file to resume.")
        return False
    if Path(path).exists() and not resume:
        raise FileExistsError(f"{path} exists. Resume from it, or choose another place.")
    if resume and not Path(path).exists():
        _log.warning("There is no checkpoint at %s to resume from, so this starts afresh.", path)
    return Path(path).exists()


def _same(before: Any, now: Any) -> bool:
    return before == now or (
        isinstance(now, float) and math.isclose(before or 0, now, rel_tol=1e-4)
    )


class StoredRun(NamedTuple):
    path: PathLike
    state: dict[str, Any]
    settings: Settings
    encoder: Encoder
    own: OwnNetworks

    @classmethod
    def read(cls, path: PathLike, own: OwnNetworks) -> "StoredRun":
        state = checkpoint.read(path)
        if state.get("recipe") is None:
            raise CheckpointError(
                f"{path} is from a Trainer with its own networks. Build that again and call its "
                "load."
            )
        settings = Settings(**state["recipe"])
        if settings.own != own.names:
            wanted = " and ".join(f"{role}=" for role in settings.own) or "no networks"
            raise CheckpointError(f"{path} is from a run that was given {wanted}. Give the same.")
        encoder = Encoder.from_state_dict(state["profile"] | {"units": state["modules"]["units"]})
        return cls(path, state, settings, encoder, own)

    def trainer(
        self,
        device: torch.device,
        precision: str | None,
        features: Features | None,
        steps: int | None = None,
    ) -> Trainer:
        """The stored trainer. It has the run's own `precision` and `steps` where those are None."""
        settings = replace(self.settings, steps=steps or self.settings.steps)
        precision = self.state["precision"] if precision is None else precision
        trainer = build(settings, self.encoder, self.own, device, precision, features)
        return trainer.load_state_dict(self.state, self.path)

    def _refuse(self, difference: str) -> NoReturn:
        raise CheckpointError(
            f"{self.path} is from {difference}. Resume with the same data and arguments, or "
            "choose another checkpoint."
        )

    def checked_data(
        self,
        data: Any,
        given: dict[str, Any],
        labels: Any,
        kinds: Any,
        reference: Any,
    ) -> TrainingSet:
        """The rows of `data`, if they and the arguments are those that the run began with."""
        encoder = self.encoder
        schema, dropped, units = encoder.schema, encoder.dropped_rows, encoder.units
        assert schema is not None
        assert units is not None
        if (labels is None) != (schema.classes is None) and schema.label_column is None:
            self._refuse(f"a run {'with' if labels is None else 'without'} labels")
        if kinds is not None and _by_text(kinds) != _by_text(schema.kinds):
            self._refuse(f"a run with kinds={schema.kinds}")
        if reference is not None and (dropped is None or not dropped.is_from(reference, schema)):
            self._refuse("a run with another reference, or with none")
        rows, shape = opened(schema, data, labels, self.settings.seed)
        assert rows.sample is not None
        stored = vars(self.settings) | {"shape": schema.shape}
        for key, now in (planning.with_batch_size(given, rows) | {"shape": shape}).items():
            if key != "steps" and not _same(stored[key], now):
                self._refuse(f"a run with {key}={stored[key]!r}, and this one has {now!r}")
        spreads = units.stretch.cpu().double() if self.settings.standardize else None
        numbers = encoder.numbers(encoder.kept(rows.sample))
        geometry = Geometry.of(numbers, spreads, may_be_flat=self.settings.axes > 0)
        generator = self.own.adapted(encoder).generator
        if planning.units_and_noise(geometry, generator)[0].differs_from(units):
            self._refuse("data with another centre or spread")
        return rows


def _by_text(kinds: Any) -> dict[str, Any]:
    return {str(name): kind for name, kind in dict(kinds).items()}
