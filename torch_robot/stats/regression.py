"""Regression that drops outliers before each fit."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import torch

from torch_robot import _checks, _scale
from torch_robot.stats import learners
from torch_robot.transport import solve


@dataclass(eq=False)
class RobustRegressor(learners.Wrapper):
    """The paper's pre-processing: fit, drop residuals that a normal law cannot absorb, and repeat.

    Args:
        estimator: Anything with `fit` and `predict`, or a torch module. Least squares by default.
        lam: In the targets' units. By default a robust deviation of the kept residuals.
        tol: It stops when predictions move by less than this share of that deviation.

    After `fit`: `estimator_`, the mask `outliers_` (N,), `lam_`, `n_iter_` and `converged_`.
    """

    _: KW_ONLY
    max_iter: int = 50
    tol: float = 0.01

    def fit(self, features: Any, targets: Any) -> "RobustRegressor":
        """Shapes: (N, D) or (N,), and (N,)."""
        x = learners.checked_features("features", features, least=4)
        y = learners.checked_targets("targets", targets, len(x))
        if y[0].size != 1:
            raise ValueError(f"targets must be one number a row; got shape {y.shape}.")
        tol, model = (
            _checks.positive("tol", self.tol),
            self._fresh_estimator(learners.LeastSquares()),
        )
        normal = torch.special.ndtri(torch.from_numpy((np.arange(len(y)) + 0.5) / len(y)))
        kept = np.ones(len(y), bool)
        history: list[np.ndarray] = []
        # Below this, residuals are the rounding error of a perfect fit.
        floor = 1e-6 * np.quantile(abs(y - np.median(y)), 0.75) + 1e-300
        for _ in range(_checks.count("max_iter", self.max_iter)):
            model.fit(x[kept], y[kept])
            residuals = (y - learners.predictions(model, x, y)).ravel()
            centred = residuals - np.median(residuals[kept])
            spread = max(_scale.MAD_TO_DEVIATION * np.median(abs(centred[kept])), floor)
            self.outliers_, self.lam_ = ~kept, spread if self.lam is None else self.lam
            # A point on the border can go in and out for ever, so any earlier round counts.
            if converged := any(
                (residuals - old).std() + abs((residuals - old).mean()) < tol * spread
                for old in history
            ):
                break
            history.append(residuals)
            rejected = solve(centred, spread * normal, self.lam_).rejected_x.numpy() == 1
            # Central residuals are rejected only for being too many, which is no fault.
            kept = ~rejected | (abs(centred) <= spread)
        self._finish(model, x, y, len(history) + converged, converged)
        return self
