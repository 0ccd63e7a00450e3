"""The methods that can solve a problem, and the record of which one was chosen."""

import enum
from typing import NamedTuple


class Method(str, enum.Enum):
    SORTING = "sorting"
    SHORTEST_PATHS = "shortest augmenting paths"
    AUCTION = "an auction"
    SIMPLEX = "the network simplex"
    LISTED_PAIRS = "an exact solve on the pairs under the cap"
    SHORTLIST = "the multiscale shortlist"
    DEVICE_AUCTION = "an auction on the device"
    DEVICE_PATHS = "shortest augmenting paths on the device"
    FETCHED_MATRIX = "an exact solve of the matrix on the CPU"
    ON_HOST = "an exact solve of the points on the CPU"
    STORED_SINKHORN = "Sinkhorn on the stored matrix"
    STREAMED_SINKHORN = "Sinkhorn on recomputed costs"
    SHARED_SINKHORN = "Sinkhorn on one kernel for the whole batch"
    LISTED_SINKHORN = "Sinkhorn on the pairs under the cap"


_SINKHORN = frozenset(
    (
        Method.STORED_SINKHORN,
        Method.STREAMED_SINKHORN,
        Method.SHARED_SINKHORN,
        Method.LISTED_SINKHORN,
    )
)


class Route(NamedTuple):
    method: Method
    backend: str
    why: str
    gap: float = 0.0  # The gap at which the shortlist, or the auction on a device, may stop.
    sharded: bool = False  # Whether each rank takes its own rows.
    coarse_start: bool = False  # Whether Sinkhorn starts from a coarser problem.
    may_wait: bool = True  # Whether the solver may read from the device.
    moves_mass: bool = False  # Whether one solve moves a given mass, with no search for the cap.
    # The share of the rows of the costs that Sinkhorn or the device's auction stores.
    stored_share: float = 0.0
    in_one_loop: bool = False  # Whether Sinkhorn first tries its compiled loop.
    narrowed: bool = False  # Whether `match` first keeps only the best partners of the short side.

    @property
    def solver(self) -> str:
        return "sinkhorn" if self.method in _SINKHORN else "exact"
