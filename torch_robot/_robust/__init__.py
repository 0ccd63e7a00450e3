"""Robust statistics of one sample: its centre and spread, its categories, and the rule for lam."""

from torch_robot._robust.categories import Categories, discrete_columns, fills_in, mostly_unique
from torch_robot._robust.costs import Cost, costs_to_centre, least_costs, on_subsamples, pair_costs
from torch_robot._robust.default_lam import bulk_share, room_for_tail, suitable_lam
from torch_robot._robust.gaps import filled
from torch_robot._robust.samples import MOST_POINTS, checked_sample, subsample
from torch_robot._robust.spreads import (
    MAD_TO_DEVIATION,
    bulk_radius,
    column_spreads,
    distances_to,
    dominant_column,
    end_of_tail,
    geometric_median,
    warn_if_dominated,
)

__all__ = [
    "MAD_TO_DEVIATION",
    "MOST_POINTS",
    "Categories",
    "Cost",
    "bulk_radius",
    "bulk_share",
    "checked_sample",
    "column_spreads",
    "costs_to_centre",
    "discrete_columns",
    "distances_to",
    "dominant_column",
    "end_of_tail",
    "filled",
    "fills_in",
    "geometric_median",
    "least_costs",
    "mostly_unique",
    "on_subsamples",
    "pair_costs",
    "room_for_tail",
    "subsample",
    "suitable_lam",
    "warn_if_dominated",
]
