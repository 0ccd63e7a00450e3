"""Bringing the cost matrix to the host, from a device or from all ranks."""

import math

import numpy as np
import torch

from torch_robot import _distributed
from torch_robot._devices import CPU, as_array, move_together
from torch_robot.kernels.cpu.support import detail
from torch_robot.transport.checks.numbers import explain, finite_if_valid
from torch_robot.transport.cost import torch_matrix
from torch_robot.transport.cost.numba_matrix import cost_array
from torch_robot.transport.cost.pair import with_finite_padding
from torch_robot.transport.exact.plans import Plans
from torch_robot.transport.problem import Problem


@torch.no_grad()
def fetch(problem: Problem, sharded: bool, validate: bool = False) -> Problem:
    """Bring `problem` to the CPU as a matrix, with its weights and the check of its numbers."""
    own = with_finite_padding(problem) if problem.is_metric else problem
    if sharded:
        own = own.restrict(_distributed.own_part(problem.shape[1]), slice(None))
    matrix = torch.from_numpy(cost_array(own)) if own.like.is_cpu else torch_matrix.pairwise(own)
    if sharded:
        matrix = _distributed.join(matrix, problem.shape[1], 1)
    elif len(matrix) > 1 and matrix.stride(0) == 0:
        matrix = matrix[:1]
    sign = finite_if_valid(problem) if validate else None
    *inputs, sign = move_together([None, None, matrix, *problem.inputs()[3:], sign], CPU)
    if sign is not None and not math.isfinite(sign.item()):
        explain(problem)
    return problem._replace(function=None, given=None).with_inputs(inputs)


def needs_more_digits(problem: Problem, fetched: Problem, plans: Plans) -> bool:
    """Whether the single-precision costs of `problem` were too coarse to decide these plans."""
    if not problem.is_metric or problem.like.dtype != torch.float32:
        return False
    costs = as_array(fetched.like.expand(problem.shape))
    return detail.find_unseen(costs, plans.summary, False, problem.norm == 2, np.empty(len(costs)))
