"""Domain adaptation for regression, by transporting the joint law of features and labels."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import torch

from torch_robot import _checks, _scale
from torch_robot.stats import learners
from torch_robot.transport import solve_cost


@dataclass(eq=False)
class DomainAdapter(learners.Wrapper):
    """Learns on a target without labels from a source whose labels include outliers.

    Each round transports the source to the target at the cost
    `min(alpha * |x - x'| + |y - f(x')|^2, 2 * lam)`, and fits f to the labels that arrive.

    Args:
        estimator: Anything with `fit` and `predict`, or a torch module. Kernel ridge by default.
        lam: In units of that cost. By default it is chosen from the source; `inf` is plain OT.
        tol: It stops when predictions move by less than this share of the labels' spread.

    After `fit`: `estimator_`, the source's mask `outliers_`, `lam_`, `n_iter_` and `converged_`.
    """

    _: KW_ONLY
    alpha: float = 0.3
    max_iter: int = 100
    tol: float = 0.01

    def fit(self, features: Any, targets: Any, new_features: Any) -> "DomainAdapter":
        """The source (N, ...) with its `targets` (N,) or (N, K), and `new_features` (M, ...)."""
        x = learners.checked_features("features", features, least=4)
        y = learners.checked_targets("targets", targets, len(x))
        new = learners.checked_features("new_features", new_features, least=4)
        if new.shape[1:] != x.shape[1:]:
            raise ValueError(
                f"new_features must have rows of shape {x.shape[1:]}; got {new.shape[1:]}."
            )
        labels, tol = torch.from_numpy(y).reshape(len(y), -1), _checks.positive("tol", self.tol)
        apart = _checks.positive("alpha", self.alpha) * _distances(x, new)
        spread = _scale.bulk_radius(_scale.distances_to(labels, labels.median(0).values), 0.5)
        self.lam_ = self.lam
        if self.lam_ is None:
            self.lam_ = (apart.median().item() + spread**2) / 2
        model, history = self._fresh_estimator(learners.KernelRidge()), []
        model.fit(x, y)
        for _ in range(_checks.count("max_iter", self.max_iter)):
            history.append(learners.predictions(model, new, y))
            result = solve_cost(apart + _distances(y, history[-1]).square(), self.lam_)
            arrived = result.barycentric_map(labels, transpose=True, kept=True).numpy()
            # A point that receives only rejected mass has no label.
            labelled = np.isfinite(arrived).all(1)
            if labelled.sum() < 2:
                raise ValueError(f"lam={self.lam_:g} rejects nearly every pair. Raise it.")
            model.fit(new[labelled], arrived[labelled].reshape(-1, *y.shape[1:]))
            now = learners.predictions(model, new, y)
            if converged := any(
                np.square(now - old).mean() < (tol * spread) ** 2 for old in history
            ):
                break
        self.outliers_ = result.rejected_x.numpy() > 0.5
        self._finish(model, x, y, len(history), converged and result.converged)
        return self


def _distances(first: np.ndarray, second: np.ndarray) -> torch.Tensor:
    rows, columns = (torch.from_numpy(side).reshape(len(side), -1) for side in (first, second))
    return torch.cdist(rows, columns, compute_mode="donot_use_mm_for_euclid_dist")
