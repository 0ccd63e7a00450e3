"""The thresholds at which `route.choose` changes from one method to another."""

from dataclasses import dataclass
from functools import cached_property

PLAN_BYTES = 48  # A solve takes at least this much memory for each point of each problem.


@dataclass(frozen=True)
class Limits:
    """The thresholds.

    A count of pairs is N * M for one problem, unless it is said to be for the batch.
    """

    # How accurately `solver="auto"` solves.
    exact_pairs: int = 8192**2  # It solves exactly up to this many pairs.
    exact_side: int = 2**14  # For that, no side may have more points than this.
    # A larger problem is exact if at most this many pairs are under the cap.
    exact_near_pairs: int = 2**24
    gap: float = 1e-4  # Otherwise it stops at this gap, which an accurate gradient needs.
    gap_without_tree: float = 1e-6  # In many dimensions, far more plans are nearly optimal.
    gap_side: int = 2**20  # With more points on a side, it runs Sinkhorn.
    exact_pairs_off_cpu: int = 2048**2  # Beyond this, Sinkhorn's options select it on a GPU.

    # The exact methods on the CPU.
    shortcut_side: int = 300  # The loss skips the general path for two clouds up to this size.
    paths_side: int = 512  # Beyond this size the auction beats shortest paths, in many dimensions.
    mass_paths_side: int = 128  # With a given mass it does so beyond this size, in any dimension.
    merged_from: int = 2**17  # Equal points are merged from this many pairs on.
    low_rank_from: int = 2**20  # Clouds of low rank are looked for from this many pairs on.
    budget_from: int = 2**20  # From this many pairs on, a method on the matrix has a budget.
    # The budget is the work that the shortlist would need, which then takes over.
    work_per_pair: float = 40
    # In few dimensions that work grows with the points, and not the pairs.
    work_per_point: float = 15_000
    shortlist_pairs: int = 2**31  # The shortlist solves at most this many pairs without a gap.
    # With a gap, the shortlist beats the matrix from this many pairs on.
    shortlist_from: int = 2**22
    # Without a tree it takes over only from here, to save memory.
    shortlist_from_without_tree: int = 2**26
    exact_shortlist_from: int = 3200**2  # Without a gap, it wins from this many pairs on.
    few_dimensions: int = 3  # That holds up to this dimension.
    thin_side: int = 2**13  # The shortlist also takes a thin problem whose long side reaches this.
    thin_ratio: int = 64  # A problem is thin if one side is this many times the other.
    bounded_from: int = 2**24  # It tries bounds from principal axes from this many pairs on.
    coarsest_side: int = 64  # Its coarsest level has at most this many points a side.
    mass_pairs: int = 8192**2  # A given mass is moved on a matrix up to this many pairs.
    mass_pairs_on_line: int = 2**18  # In 1-D the limit is this.

    # Exact solves of tensors on a GPU, or over several ranks.
    fetched_pairs: int = 2048**2  # The CPU gets the whole matrix up to this many pairs.
    fetched_at_once: int = 2**26  # It gets at most this many pairs of a batch at a time.

    # Memory. Each of these takes 2 to 4 GiB.
    matrix_pairs: int = 2**28
    listed_pairs: int = 2**26

    # Listing the pairs under the cap.
    near_share: float = 0.02  # A list pays if at most this share of the pairs is under the cap.
    near_from: int = 2**20  # It is tried from this many pairs on.
    near_from_without_tree: int = 2**24  # Without a tree to find the pairs, it is tried from here.
    near_from_sinkhorn: int = 2**22  # For Sinkhorn it is tried from here.

    # Sinkhorn, and callable costs.
    looped_pairs: int = 2**22  # One compiled loop on one thread solves up to this many pairs.
    always_stored_bytes: int = 2**24  # A batch's matrix is always stored up to this size.
    # Up to this size it is stored if it takes at most an eighth of the free memory.
    stored_bytes: int = 2**40
    stored_bytes_if_cheap: int = 2**28  # That limit is this if its costs are quick to compute.
    # A part of a larger matrix is stored if at least this share fits.
    least_stored_share: float = 1 / 3
    shared_from: int = 4  # Without the loop, this many problems with equal costs share a kernel.
    # They do so in the place of the loop if their own kernels would take this much in all.
    shared_before_loop_bytes: int = 2**26
    # A shared kernel needs this much memory, since it is kept for a few temperatures.
    shared_bytes_per_pair: int = 128
    geomloss_pairs: int = 5000**2  # GeomLoss stores the matrix up to this many pairs.
    coarse_start_from: int = 2**24  # A coarser problem gives the start from this many pairs on.
    callable_pairs: int = 2**24  # A callable's matrix is formed whole up to this many pairs.

    # Solving on a GPU. These limits come from counts of instructions, and not from timings.
    #
    # One program solves one problem, and a GPU runs a hundred programs or more at once. So a batch
    # takes about as long as its slowest problem, while the CPU's time grows with the batch. At
    # 1024 points a warp runs 2 to 13 million instructions where a CPU core takes 3 to 32 ms. That
    # is level at best, and up to three times slower once it waits for memory. So a GPU should pass
    # eight cores at 8 to 24 problems. docs/results/gpu.md has the counts.
    device_batch: int = 16  # "auto" stays on the device only from this many problems on.
    # A side must also have this many points in all, to pay for 100 launches.
    device_points: int = 2**12
    device_pairs: int = 2**27  # Any matrices must have at most this many pairs in all (1.5 GiB).
    device_side: int = 4096  # One program would be too slow for a problem with more points.
    matrix_free_dimension: int = 4  # Up to here, the auction computes its costs from the points.
    auction_gap: float = 1e-5  # Its default gap.
    device_paths_side: int = 128  # `match` takes shortest paths if a side has at most this many.
    # One program runs all of Sinkhorn up to this many points a side.
    device_looped_side: int = 1024
    # Its max_iter passes may visit this many pairs, which takes a few seconds.
    device_looped_work: int = 2**35
    allows_no_waits: bool = True  # False within a search or a reduction, which reads anyway.

    # Passes over all pairs on a GPU. These limits come from reasoning too.
    compiled: tuple[str, ...] = (
        "triton",
        "keops",
    )  # The back ends that "auto" may use, best first.
    bounded_from_on_device: int = 2**32  # Products are quick, so bounds pay only from here on.
    streamed_from: int = 2**22  # Streaming should beat tiles from this many pairs in the batch on.
    # That holds up to this dimension, unless matrix products give the costs.
    streamed_dimension: int = 64

    @cached_property
    def _small(self) -> tuple[int, int]:
        pairs = self.exact_pairs, self.near_from, self.matrix_pairs, self.shortlist_pairs
        return min(*pairs, self.exact_shortlist_from), min(self.exact_side, self.thin_side)

    def is_small(self, n: int, m: int) -> bool:
        """Whether a problem is under every limit that could keep it from a matrix on the CPU."""
        return n * m < self._small[0] and max(n, m) < self._small[1]
