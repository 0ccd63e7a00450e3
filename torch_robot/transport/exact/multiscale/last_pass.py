"""Finding the rows' partners from an earlier pass over all pairs, once the potentials have settled.

A pair that a row did not list had a value of at least that row's `worst`. If its column's potential
has risen by at most r since, it still has `worst - r`. So only the few columns that rose by more
have to be searched again, and the rows whose best partner is no longer under that bound.
"""

from typing import NamedTuple

import numpy as np
import torch

from torch_robot._types import Array
from torch_robot.kernels.cpu.geometry.best import Best, ranked
from torch_robot.transport.exact.multiscale.host_search import TileSearch

_RISEN = 0.02, 0.1  # One of these shares of the columns is searched again.
_MOST_WORK = 0.16  # If that and the share of the rows add up to more, a new pass is as quick.


class LastPass(NamedTuple):
    """The partners that a pass over all pairs found under the potentials `g`."""

    rows: Best
    g: Array

    def _rows_in_doubt(self, least: Array, rise: Array) -> tuple[Array, float] | None:
        """The rows to search again, and the rise above which a column is searched again."""
        for share in _RISEN:
            most = float(np.quantile(rise, 1 - share))
            in_doubt = least > self.rows.worst - most
            if share + in_doubt.mean() <= _MOST_WORK:
                return np.flatnonzero(in_doubt), most
        return None

    def renewed(self, search: TileSearch, g: Array, count: int) -> Best | None:
        """The partners under new potentials, or None if those have changed too much.

        Each row's first partner is its true best. Its others are only the best that are known.
        """
        problem, limit, rise = search.problem, search.limit(g), g - self.g
        partner, cost = self.rows.partner, self.rows.cost
        value = np.where(partner >= 0, cost - g[partner], np.inf)
        if (doubt := self._rows_in_doubt(np.minimum(value.min(1), limit), rise)) is None:
            return None
        unproven, most = doubt
        risen = np.flatnonzero(rise > most)
        known = [partner, cost, value]
        if len(risen):
            part = TileSearch(problem.restrict(slice(None), torch.from_numpy(risen)), search.cap)
            found = part.of_rows(g[risen], count)
            value[rise[partner] > most] = np.inf  # These have just been offered again.
            offered = np.where(found.partner < 0, np.inf, found.value)
            more = risen[found.partner], found.cost, offered
            known = [np.hstack(both) for both in zip(known, more, strict=True)]
        rows = ranked(known[0], known[1], known[2], limit, min(count, partner.shape[1]))
        if len(unproven):
            part = TileSearch(problem.restrict(torch.from_numpy(unproven), slice(None)), search.cap)
            for field, anew in zip(rows, part.of_rows(g, rows.value.shape[1]), strict=True):
                field[unproven] = anew
        return rows
