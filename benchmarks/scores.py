"""Scores of generated samples that a shrunken model cannot please, as it does a distance."""

import numpy as np
import torch

_NEIGHBOURS = 3


def spread_ratio(generated, real, mean_distance=True):
    """The ratio of the mean distances from the mean, or else of the standard deviations."""

    def spread(samples):
        radii = (samples.double() - samples.double().mean(0)).flatten(1).norm(dim=1)
        return radii.mean() if mean_distance else radii.square().mean().sqrt()

    return (spread(generated) / spread(real)).item()


def precision_and_recall(generated, real):
    """The share of `generated` (N, D) that lies among `real` (N, D), and the reverse.

    A point lies among others if it is in the ball from one of them to its third neighbour
    (Kynkäänniemi et al., 2019).
    """
    generated, real = generated.double(), real.double()
    of_generated, of_real = (
        torch.cdist(side, side).kthvalue(_NEIGHBOURS + 1, 1).values for side in (generated, real)
    )
    between = torch.cdist(generated, real)
    precision = (between <= of_real).any(1).double().mean().item()
    return precision, (between <= of_generated[:, None]).any(0).double().mean().item()


def auroc(rows):
    """Of boosted trees that tell the first half of `rows` from the second, over three folds.

    If the halves are real and generated rows, 0.5 is best.
    """
    from sklearn.ensemble import HistGradientBoostingClassifier
    from sklearn.model_selection import cross_val_score

    judge = HistGradientBoostingClassifier(random_state=0)
    truth = np.arange(len(rows)) < len(rows) // 2
    return cross_val_score(judge, rows, truth, cv=3, scoring="roc_auc").mean().item()
