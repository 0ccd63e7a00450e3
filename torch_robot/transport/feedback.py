"""Warnings about a solve that is valid, but is probably not what the user meant."""

import math

import torch

from torch_robot import _checks
from torch_robot.transport.cost.pair import with_finite_padding
from torch_robot.transport.cost.samples import sample
from torch_robot.transport.cost.torch_matrix import pairwise
from torch_robot.transport.options import Options, asks_for_sinkhorn
from torch_robot.transport.problem import Problem
from torch_robot.transport.solution import Solution, Wanted

# The error that is tolerated in an entropic value, if the user did not ask for Sinkhorn.
_TOLERATED_ERROR = 0.05
_SAMPLED_POINTS = 256  # Costs are measured among this many points a side.
_COVERED_PAIRS = 0.75  # The advised cap lies above this share of them, so outliers do not set it.
_ROOM = 1.25  # The advised cap is this many times the cost at that share.
# From this dimension on, a batch with no more points than coordinates may be a mistake.
_WIDE_DIMENSION = 16
_FEW_POINTS = 32  # It is taken for one if it has at most this many points, or is square.
_WITH_FLOOR = (
    "or add mass=0.5, which moves that much however far the points are. "
    'RobustWassersteinLoss("auto") chooses both from the data'
)


def warn_of_unused_options(solution: Solution, options: Options, has_start: bool) -> None:
    if solution.method == "empty":
        return
    if options.backend not in ("auto", solution.backend):
        _checks.warn(
            f"backend={options.backend!r} cannot solve this problem exactly, so "
            f"{solution.backend!r} did. Leave backend out, or pass solver='sinkhorn' to use it."
        )
    counted = options.solver == "exact" or solution.method == "auction"
    given = {
        "eps": options.eps is not None,
        "tol": options.tol is not None,
        "debias": options.debias,
        "init": has_start,
        "max_iter": options.max_iter is not None and not counted,
    }
    unused = [name for name, is_given in given.items() if is_given]
    if unused and solution.solver == "exact":
        _checks.warn(
            f"This problem was solved exactly, so {' and '.join(unused)} had no effect. Pass "
            f"solver='sinkhorn' to use {'them' if unused[1:] else 'it'} at every size, or leave "
            f"{'them' if unused[1:] else 'it'} out."
        )


def warn_of_unasked_sinkhorn(solution: Solution, options: Options, largest_exact: int) -> None:
    """Warn of an inaccurate entropic value, if only the problem's size has led to Sinkhorn."""
    if options.solver != "auto" or asks_for_sinkhorn(options):
        return
    how_far = "lies above the distance"
    if solution.lam is None:  # With a mass, the bracket would take an exact solve.
        value, (lower, upper) = solution.evaluate(Wanted()).value, solution.bracket()
        error = torch.maximum(value - lower, upper - value)
        if (error <= _TOLERATED_ERROR * lower.abs()).all():
            return
        k = (error / lower.abs()).argmax()
        how_far = (
            f"{value[k]:.4g} may be more than {_TOLERATED_ERROR:.0%} off: the distance is between "
            f"{lower[k]:.4g} and {upper[k]:.4g}"
        )
    _checks.warn(
        f"Beyond {largest_exact:,} points a side solver='auto' runs Sinkhorn, whose value "
        f"{how_far}. Pass gap=1e-3 for the exact solver, or solver='sinkhorn' to accept this.",
        _checks.ConvergenceWarning,
    )


def _rounded_up(number: float) -> float:
    """The next larger number with two significant digits."""
    step = 10.0 ** (math.floor(math.log10(number)) - 1)
    return (math.floor(number / step * 1.001) + 1) * step


def _measured_costs(problem: Problem) -> str:
    """Sentences on the costs of one problem, and on a lam that would keep most of its mass."""
    part = sample(with_finite_padding(problem), _SAMPLED_POINTS, by_mass=True)
    a, b = part.weights(torch.float32)
    costs = pairwise(part)[a[:, :, None] * b[:, None] > 0].cpu().double()
    costs = costs[costs.isfinite() & (costs > 0)]
    if not len(costs):
        return "The sampled costs are all infinite. Check the costs"
    levels = costs.new_tensor([0, 0.5, _COVERED_PAIRS])
    least, median, covering = costs.quantile(levels, interpolation="higher").tolist()
    return (
        f"Among sampled pairs the least cost is {least:.3g} and the median is {median:.3g}. "
        f"Try lam={_rounded_up(_ROOM * covering / 2):g}"
    )


@torch.no_grad()
def warn_if_stuck(solution: Solution, problem: Problem, other_cure: str = _WITH_FLOOR) -> None:
    """Warn if a solve whose gradient is wanted keeps no mass."""
    if not solution.all_rejected():
        return
    k = int(solution.rejected_share().argmax())
    stuck, where = problem.select(k, k + 1), f" in problem {k}" if problem.shape[0] > 1 else ""
    other_cure = "or raise rho" if problem.is_penalised else other_cure
    if problem.is_penalised and stuck.is_uncapped:
        _checks.warn(
            f"The costs{where} are so far above rho that next to no mass moves, and the gradient "
            "vanishes. Raise rho to about the cost of a usual move.",
            _checks.ZeroGradientWarning,
        )
        return
    _checks.warn(
        f"Every pair of points{where} is beyond the cap of {stuck.caps(torch.float32).item():.3g} "
        f"(twice lam), so the gradient is zero. {_measured_costs(stuck)}, {other_cure}.",
        _checks.ZeroGradientWarning,
    )


def warn_of_misread_shape(x_shape: tuple[int, ...], y_shape: tuple[int, ...]) -> None:
    """Warn if unweighted inputs that are read as batches (B, N, D) look like something else."""
    if len(x_shape) != 3 or x_shape[1:] != y_shape[1:]:
        return
    batch, n, dimension = x_shape
    if dimension >= _WIDE_DIMENSION and (n == dimension or n <= min(_FEW_POINTS, dimension)):
        _checks.warn(
            f"Inputs of shape {tuple(x_shape)} are read as {batch} separate problems, each with "
            f"{n} points in {dimension} dimensions. For {batch} images, pass flatten=True. For "
            f"clouds of {dimension} points, swap the last two axes with .mT. If the shape is as "
            "you meant, pass weights or filter this warning."
        )
