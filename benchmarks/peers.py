"""The capped loss written with other libraries, as a careful user would write it."""

import functools
import math

import numpy as np
import torch
from common import optional
from scipy.optimize import linear_sum_assignment
from scipy.sparse import coo_array

lap, ot = optional("lap"), optional("ot")
LAPX, LAPX_BATCHED = [], []
if lap:  # Each solver maps a matrix to its rows and their columns.
    LAPX = [
        functools.partial(solver, return_cost=False)
        for solver in (lap.lapjvx, lap.lapjvs, lap.lapjvh, lap.lapjvr, lap.lapjvc)
    ]
    LAPX_BATCHED = [lap.lapjvx_batch, lap.lapjvs_batch, lap.lapjvh_batch, lap.lapjvr_batch]


def _unit(points):
    return torch.nn.functional.normalize(points, dim=-1)


def _paid(x, partners, case):
    if case.cost == "cosine":
        costs = 1 - torch.cosine_similarity(x, partners, -1)
    else:
        costs = torch.linalg.vector_norm(x - partners, dim=-1)
    return (costs if case.p == 1 else costs**case.p).clamp(max=2 * case.lam)


@torch.no_grad()
def _capped(case, x):
    if case.cost == "cosine":
        costs = (_unit(x) @ _unit(case.y).mT).neg_().add_(1)
    else:
        costs = torch.cdist(x, case.y)
    return (costs if case.p == 1 else costs.pow_(case.p)).clamp_(max=2 * case.lam).cpu().numpy()


def weights_of(case):
    return (
        points.new_full((len(points),), 1 / len(points)) if weights is None else weights
        for points, weights in ((case.x, case.a), (case.y, case.b))
    )


def _masses(case):
    return [w.cpu().numpy() for w in weights_of(case.to_double())]


def _cost_of_plan(case, x, rows, columns, mass):
    rows, columns, mass = (torch.as_tensor(part, device=x.device) for part in (rows, columns, mass))
    return (mass.to(x.dtype) * _paid(x[rows], case.y[columns], case)).sum()


def pot_dense(case, x):
    """Autograd sees only the pairs of the plan."""
    plan = ot.emd(*_masses(case), _capped(case, x), numItermax=10**9)
    pairs = plan.nonzero()
    return _cost_of_plan(case, x, *pairs, plan[pairs])


def pot_sparse(case, x):
    """On the pairs under the cap, with one more point a side to take the rejected mass."""
    costs, (a, b) = _capped(case, x), _masses(case)
    (n, m), (i, j) = costs.shape, (costs < 2 * case.lam).nonzero()
    rows = np.concatenate([i, np.arange(n), np.full(m + 1, n)])
    columns = np.concatenate([j, np.full(n, m), np.arange(m + 1)])
    listed = np.concatenate([costs[i, j], np.full(n, 2 * case.lam), np.zeros(m + 1)])
    graph = coo_array((listed, (rows, columns)), (n + 1, m + 1))
    plan = ot.emd(np.append(a, 1), np.append(b, 1), graph, numItermax=10**9)
    real = (plan.row < n) & (plan.col < m)
    kept = plan.row[real].astype(int), plan.col[real].astype(int), plan.data[real]
    return _cost_of_plan(case, x, *kept) + 2 * case.lam * (1 - kept[2].sum())


def pot_in_order(case, x):
    """`emd_1d`, which has no cap."""
    left, right = (points.detach().cpu().numpy()[:, 0] for points in (x, case.y))
    plan = ot.emd_1d(left, right, metric="cityblock", dense=False)
    return _cost_of_plan(case, x, plan.row.astype(int), plan.col.astype(int), plan.data)


def pot_line(case, x):
    """POT's partial solver on the line adds pairs in order of cost. Those under the cap stay."""
    left, right = x[:, 0], case.y[:, 0]
    given = (points.detach().double().cpu().numpy() for points in (left, right))
    rows, columns, added = ot.partial.partial_wasserstein_1d(*given, p=case.p)
    kept = int(np.count_nonzero(np.asarray(added) < 2 * case.lam))
    gaps = left[rows[:kept]].sort().values - right[columns[:kept]].sort().values
    return ((gaps.abs() ** case.p).sum() + 2 * case.lam * (len(x) - kept)) / len(x)


def pot_sorted(case, x):
    """Without a cap."""
    return ot.wasserstein_1d(x[:, 0], case.y[:, 0], p=case.p)


def pot_lazy(case, x):
    """The network simplex that computes costs when it needs them. It cannot cap them."""
    metric = {1: "euclidean", 2: "sqeuclidean"}[case.p]
    a, b = weights_of(case := case.to_double())
    log = ot.lp.emd2_lazy(
        case.x, case.y, a, b, metric=metric, numItermax=10**10, log=True, return_matrix=True
    )[1]
    plan = log["G"].coalesce()
    rows, columns = plan.indices()
    distances = torch.linalg.vector_norm(x[rows] - case.y[columns], dim=1)
    return (plan.values() * distances**case.p).sum()


def geomloss_multiscale(case, x, blur=0.01):
    """The Sinkhorn divergence with the capped cost, at GeomLoss's default speed of cooling."""
    from geomloss import SamplesLoss

    formula = {1: "Norm2(X - Y)", 2: "SqDist(X, Y)"}[case.p]
    if case.lam < math.inf:  # Its formulas take no float literals.
        formula = f"Min(Concat({formula}, IntCst({round(200 * case.lam)}) * IntInv(100)))"

    def costs(u, v):
        return (torch.cdist(u, v) ** case.p).clamp(max=2 * case.lam)

    loss = SamplesLoss(p=case.p, blur=blur, cost=(formula, costs), backend="multiscale")
    a, b = weights_of(case)
    return loss(a, x, b, case.y)


def by_assignment(solver, case, x):
    """A batch's costs come from one call, and autograd sees the matched pairs only."""
    costs = _capped(case, x)
    if x.ndim == 2:
        return _paid(x, case.y[torch.from_numpy(solver(costs)[1])], case).mean()
    if solver in LAPX_BATCHED:
        columns = solver(costs, return_cost=False, n_threads=torch.get_num_threads())[1]
    else:
        columns = [solver(matrix)[1] for matrix in costs]
    partners = case.y[torch.arange(len(x))[:, None], torch.from_numpy(np.stack(columns))]
    return _paid(x, partners, case).mean(1).sum()


scipy = functools.partial(by_assignment, linear_sum_assignment)


def matrix_by_assignment(solver, costs):
    return costs[solver(costs)].mean()


def matrix_by_pot(costs):
    return ot.emd2([], [], costs, numItermax=10**9)
