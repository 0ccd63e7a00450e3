"""`MinibatchRobustLoss` as the objective of `fit(data, "minibatch")`."""

import copy
import math
from typing import Any

from torch import Tensor

from torch_robot._datasets import Encoder
from torch_robot.gan.objectives import Objective
from torch_robot.nn import MinibatchRobustLoss
from torch_robot.nn.features import Network, evaluate, frozen


class FeaturesOfData:
    """Calls the user's network on samples that are decoded to the data's own units.

    The network is None if a run that had one was loaded without it, which is enough to sample.
    """

    def __init__(self, network: Network | None, encoder: Encoder) -> None:
        self.network = None if network is None else frozen(network)
        self.encoder = copy.deepcopy(Encoder(encoder.schema, encoder.conditions, encoder.units))

    def __getstate__(self) -> dict[str, Any]:
        return {"network": self.network, "encoder": self.encoder.state_dict()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.network, self.encoder = state["network"], Encoder.from_state_dict(state["encoder"])

    def __call__(self, samples: Tensor) -> list[Tensor]:
        if self.network is None:
            raise ValueError(
                "This run was trained with features. To train on, pass the same features to load."
            )
        encoder = self.encoder.to(samples.device)
        return evaluate(self.network, encoder.decode(*encoder.detach(samples), gaps=False))


class Minibatch(Objective):
    """The objective that compares a real batch with two generated ones of the same categories.

    The Manhattan distance pulls on each pixel or column alike, however small its error is. That
    gives cleaner images and more realistic tables than the Euclidean one.
    """

    _fakes_per_real = 2

    def __init__(self, lam: float, features: Network | None, repulsion: float) -> None:
        super().__init__(lam)
        self.loss = MinibatchRobustLoss(
            math.inf, features=features, repulsion=repulsion, cost="manhattan"
        )

    def generator_loss(self, real: Tensor, fake: Tensor) -> Tensor:
        fake, other = map(self._whole, fake.chunk(2))
        self.loss.lam = self._lam()
        value = self.loss(fake, self._whole(real), other=other)
        assert self.loss.rejected is not None
        self.rejected = self.loss.rejected
        return value
