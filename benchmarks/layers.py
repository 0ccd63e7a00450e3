"""Partial transport, matching, the matching layer, slices and barycentres, beside their peers."""

import functools
import math

import numpy as np
import ot
import torch
from common import race, threads, with_backward
from peers import LAPX
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from tables import ms, run_parts

import torch_robot as tr

COLUMNS = "Ours (ms)", "Peer (ms)", "Speed-up"


def timed(ours, *peers):
    """Cells for one thread each, against the quickest of the `peers`."""
    with threads(1):
        mine, *others = race(dict(enumerate([ours, *peers]))).values()
    return ms(mine), ms(min(others)), f"{min(others) / mine:.1f}"


def clouds(kind, n, m=None, seed=0):
    """Two samples, of which a tenth of the first are outliers."""
    rng = torch.Generator().manual_seed(seed)
    if kind == "Fashion-MNIST":
        images = tr.data.fashion_mnist().points.flatten(1)
        x, y = images[torch.randperm(len(images), generator=rng)[: n + (m or n)]].split([n, m or n])
        return torch.cat([1 - x[: n // 10], x[n // 10 :]]), y
    dim = 16 if kind == "16-D" else 2
    x, y = (torch.randn(size, dim, generator=rng) for size in (n, m or n))
    x[: n // 10] += 20
    return x, y + 2 * (kind == "shifted")


KINDS = "overlapping", "shifted", "16-D", "Fashion-MNIST"


def matrices(kind, batch, n, m):
    if kind == "random":
        return torch.rand(batch, n, m, generator=torch.Generator().manual_seed(0))
    return torch.stack([torch.cdist(*clouds(kind, n, m, seed)) for seed in range(batch)])


def _paid(costs, pairs):
    return sum(matrix[tuple(k)].sum() for matrix, k in zip(costs.double(), pairs, strict=True))


def _each(solver, costs):
    return [solver(matrix) for matrix in costs.numpy()]


def match(report):
    rectangular = [functools.partial(solver, extend_cost=True) for solver in LAPX[:-1]]
    solvers = [linear_sum_assignment, *rectangular, LAPX[-1]]
    columns = "Ours (ms)", "SciPy (ms)", "Speed-up", "lapx (ms)", "Speed-up"
    with report.table("match", "Problems", "Costs", *columns, timed=True) as row:
        for batch, n, m in ((64, 300, 30), (1, 1000, 800)):
            for kind in ("random", *KINDS):
                costs = matrices(kind, batch, n, m)
                peers = [functools.partial(_each, solver, costs) for solver in solvers]
                found = tr.match(costs)
                paid = costs.double().gather(2, found.clamp(min=0)[..., None])[found >= 0].sum()
                for peer in peers:  # Some of lapx's solvers work in single precision.
                    rtol = 1e-10 if peer is peers[0] else 1e-5
                    np.testing.assert_allclose(paid, _paid(costs, peer()), rtol=rtol)
                with threads(1):
                    calls = dict(enumerate([functools.partial(tr.match, costs), *peers]))
                    ours, scipy, *lapx = race(calls).values()
                cells = (c for time in (scipy, min(lapx)) for c in (ms(time), f"{time / ours:.1f}"))
                row(f"{batch} of {n} x {m}", kind, ms(ours), *cells)


def unrolled(costs, lam, eps, iterations):
    """The kept plan, with autograd through Sinkhorn's iterations in the log domain."""
    logits, (n, m) = -costs.clamp(max=2 * lam) / eps, costs.shape[-2:]
    v = torch.zeros_like(costs[..., :1, :])
    for _ in range(iterations):
        u = -(logits + v).logsumexp(-1, keepdim=True) - math.log(n)
        v = -(logits + u).logsumexp(-2, keepdim=True) - math.log(m)
    return (logits + u + v).exp() * (costs < 2 * lam)


def peak_bytes(call):
    """The most that torch's tensors take during `call`, beyond those before it."""
    with torch.profiler.profile(profile_memory=True) as profile:
        call()
    events = [e for e in profile.profiler.kineto_results.events() if e.name() == "[memory]"]
    return np.cumsum([e.nbytes() for e in sorted(events, key=lambda e: e.start_ns())]).max()


def layer(report, lam=1.0, eps=0.03, iterations=200):
    columns = "Ours (MiB)", "Peer (MiB)", "Gradients differ by"
    with report.table("layer", "Problems", *COLUMNS, *columns, timed=True) as row:
        for batch, n in ((1, 64), (16, 128), (1, 512), (1, 1024)):
            costs = matrices("overlapping", batch, n, n).requires_grad_()
            target = torch.randn(costs.shape, generator=torch.Generator().manual_seed(0))
            plans = tr.nn.RobustMatching(lam, eps=eps), lambda c: unrolled(c, lam, eps, iterations)
            losses = [
                lambda c, plan=plan, target=target: (plan(c) * target).sum() for plan in plans
            ]
            memory = [peak_bytes(with_backward(loss, costs)) / 2**20 for loss in losses]
            backwards = [
                functools.partial(torch.autograd.grad, loss(costs), costs, retain_graph=True)
                for loss in losses
            ]
            (ours,), (peer,) = (backward() for backward in backwards)
            differ = f"{(ours - peer).norm() / peer.norm():.1%}"
            row(f"{batch} of {n}²", *timed(*backwards), *(f"{m:,.1f}" for m in memory), differ)


def sliced(report, n=10_000, projections=100):
    columns = "POT (ms)", "Ours, no cap (ms)", "Speed-up", "Ours, λ=1 (ms)", "Speed-up"
    with report.table("sliced", "Call", "p", *columns, timed=True) as row:
        x, y = clouds("16-D", n)
        for p in (1, 2):
            ours, capped = (
                functools.partial(tr.nn.SlicedRobustLoss(lam, projections=projections, p=p), y=y)
                for lam in (math.inf, 1)
            )

            def peer(x, p=p):
                other = y if torch.is_tensor(x) else y.numpy()
                return ot.sliced_wasserstein_distance(x, other, n_projections=projections, p=p) ** p

            calls = {
                "value": [lambda f=f: f(x) for f in (capped, ours, peer)]
                + [lambda: peer(x.numpy())],
                "with backward": [with_backward(f, x) for f in (capped, ours, peer)],
            }
            for name, contenders in calls.items():
                with threads(1):
                    times = list(race(dict(enumerate(contenders))).values())
                pot = min(times[2:])
                cells = (c for time in times[1::-1] for c in (ms(time), f"{pot / time:.1f}"))
                row(name, p, ms(pot), *cells)


def shapes(count, n, outliers):
    """Noisy ellipses, and the same with that share of each one's points replaced."""
    rng = np.random.default_rng(0)
    angles = rng.uniform(0, 2 * np.pi, (count, n))
    clean = np.stack([np.cos(angles), np.sin(angles)], 2) * rng.uniform(0.5, 1.5, (count, 1, 2))
    clean += rng.normal(0, 0.03, clean.shape) + rng.normal(0, 0.2, (count, 1, 2))
    dirty, turns = clean.copy(), 2 * np.pi * np.arange(count)[:, None] / count
    dirty[:, : int(outliers * n)] += 12 * np.stack([np.cos(turns), np.sin(turns)], 2)
    return clean, dirty


def barycentre(report):
    def objective(points, clouds):
        return np.mean(
            [ot.emd2([], [], cdist(points, c, "sqeuclidean"), numItermax=10**8) for c in clouds]
        )

    columns = "Clouds", "Outliers", *COLUMNS, "Our objective", "The peer's"
    with report.table("barycentre", *columns, timed=True) as row:
        for count, n in ((4, 200), (8, 500), (3, 1000)):
            for outliers, lam in ((0, math.inf), (0.1, 2)):
                clean, dirty = shapes(count, n, outliers)

                def ours(dirty=dirty, lam=lam):
                    return tr.barycenter(dirty, lam).numpy()

                def peer(dirty=dirty):
                    even = [ot.unif(dirty.shape[1])] * len(dirty)
                    return ot.lp.free_support_barycenter(list(dirty), even, dirty[0])

                scores = (f"{objective(call(), clean):.4f}" for call in (ours, peer))
                row(f"{count} of {n}", f"{outliers:.0%}", *timed(ours, peer), *scores)


if __name__ == "__main__":
    run_parts("layers", __doc__, match, layer, sliced, barycentre)
