"""Writes the stored objects that test_objects.py opens. Run it with a released version's code.

TRITON_INTERPRET=1 PYTHONPATH=<the release> python tests/released/store_objects.py <file>
"""

import math
import pickle
import sys

import numpy as np
import torch
from torch import nn

import torch_robot as tr

X, Y = torch.randn(2, 2, 9, 2, generator=torch.Generator().manual_seed(0))
X[:, 0] += 20
A = torch.arange(9.0).flip(0) / 36
SINKHORN = {"solver": "sinkhorn", "eps": 0.2}
IS_FIRST = not hasattr(tr, "match")
HAS_LAYERS = hasattr(tr.Transport, "critic")  # They came together, with the third release.
HAS_RHO = hasattr(tr.nn, "MinibatchRobustLoss")  # They came together, with the fourth.


def _traced(**options):
    return torch.compile(lambda x, y: tr.solve(x, y, 1, **options), backend="eager")(X[0], Y[0])


def results():
    padded = X.where(A[:, None] > 0, torch.nan)
    yield "assignment", tr.solve(X[0], Y[0], 1)
    yield "line", tr.solve(X[0, :, 0], Y[0, :7, 0], 1)
    yield "padded batch", tr.solve(padded, Y, torch.tensor([1.0, math.inf]), a=A)
    yield "padded y", tr.solve(Y[0].double(), X[0].double(), 1, b=A, p=2)
    yield "matrix", tr.solve_cost(torch.cdist(X, Y), 1)
    yield "callable", tr.solve(X[0], Y[0], 1, a=A, cost=torch.cdist)
    yield "with a graph", tr.solve(X[0].clone().requires_grad_(), Y[0], 1)
    yield "triton", tr.solve(X, Y, 1, backend="triton")
    yield "traced", _traced()
    yield "traced entropic", _traced(**SINKHORN)
    yield "entropic", tr.solve(X[0], Y[0], 1, solver="sinkhorn")
    yield "entropic padded batch", tr.solve(padded, Y, 1, a=A, **SINKHORN)
    yield "entropic matrix", tr.solve_cost(torch.cdist(X, Y), 1, b=A, **SINKHORN)
    yield "entropic callable", tr.solve(X[0], Y[0], 1, a=A, cost=torch.cdist, **SINKHORN)
    yield "entropic, widened", tr.solve(X[0], Y[0], 1, tol=1e-8, **SINKHORN)
    yield "debiased", tr.solve(X[0], Y[0], 1, debias=True, **SINKHORN)
    for backend in ("torch", "keops", "geomloss"):
        yield backend, tr.solve(X[0], Y[0], 1, backend=backend, **SINKHORN)
    wide = torch.randn(2, 2, 12, 40, generator=torch.Generator().manual_seed(1))
    yield "by products", tr.solve(*wide, 4.5, backend="torch", **SINKHORN)
    if not IS_FIRST:
        with tr.transport.route.overridden(near_from_sinkhorn=0, near_share=2):
            yield "listed pairs", tr.solve(X[0], Y[0], 1, **SINKHORN)
        for solver, options in {"exact": {}, "entropic": SINKHORN}.items():
            yield f"{solver} mass", tr.solve(X[0], Y[0], mass=0.7, b=A, **options)
            yield f"{solver} unbalanced", tr.solve(X, Y, 1, a=3 * A, unbalanced=True, **options)


def _trainers():
    data = tr.data.toy_line(50).points
    for method in ("rwgan-1", "rwgan-2", "primal"):
        yield f"fit {method}", tr.gan.fit(data, method, steps=2, progress=False, **_small(method))
    objective = tr.gan.RWGANB(nn.Linear(2, 1), nn.Linear(2, 1), 0.1)
    yield "trainer", tr.gan.Trainer(nn.Linear(3, 2), objective, 3).train(data, 2, progress=False)


def _small(method):
    """Small networks keep the stored file small. The first release had only its own."""
    if IS_FIRST:
        return {}
    return {} if method == "primal" else {"generator": nn.Linear(3, 2), "critic": nn.Linear(2, 1)}


def _objectives():
    def net():
        return nn.Linear(2, 1)

    gan = tr.gan
    yield from (gan.WGAN(net()), gan.RWGAN1(net(), 1), gan.RWGAN2(net(), net(), 1), gan.Primal(1))
    yield from (gan.RWGANB(net(), net(), 0.1), gan.RWGANN(net(), 0.1), gan.RWGAND(net()))
    yield gan.RWGANMatched(net(), 1)


def _statistics():
    stats, sample = tr.stats, tr.data.lognormal_sums(40)
    yield from (sample, stats.LognormalSum(10), stats.Stable(1.5), tr.nn.LambdaSchedule(2, 1, 5))
    yield (estimate := stats.merwe(sample.points, stats.LognormalSum(10), [0.0, 1.0], 5, m=50))
    yield stats.bootstrap(estimate, resamples=3, **({} if IS_FIRST else {"progress": False}))
    yield from (stats.find_outliers(X[0], Y[0]), stats.concentration_curves(sample.points, 0.1))
    yield stats.lambda_path(X[0], Y[0], [0.5, 1])
    x, y = np.arange(20.0)[:, None], np.arange(20.0) ** 1.1
    yield from (stats.RobustRegressor().fit(x, y), stats.DomainAdapter().fit(x, y, x + 1))
    if not IS_FIRST:
        yield "classifier", stats.DomainAdapter(classify=True).fit(x, y > 9, x + 1)


def _layers():
    yield "loss", tr.RobustWassersteinLoss(1, p=2)
    yield "loss of a mass", tr.RobustWassersteinLoss(mass=0.8, cost="manhattan")
    yield "entropic loss", tr.RobustWassersteinLoss(1, debias=True, tol=1e-6, **SINKHORN)
    yield tr.nn.SlicedRobustLoss(1, projections=5)
    yield tr.nn.RobustMatching(1, eps=0.2, tol=1e-6, dustbins=True)
    yield tr.nn.BoundedCritic(nn.Linear(2, 1), 0.5, activation="tanh")
    yield "critic of a result", tr.solve(X[0], Y[0], 1).critic()
    yield "entropic critic", tr.solve(X[0], Y[0], 1, **SINKHORN).critic()


def _of_the_fourth_release():
    stats, (x, y) = tr.stats, torch.randn(2, 60, 2, generator=torch.Generator().manual_seed(2))
    yield "rho", tr.solve(X, Y, rho=1.0, eps=0.2)
    yield "rho on one side", tr.solve(X[0], Y[0], 1, a=A, rho=(1.0, math.inf), eps=0.2)
    yield "loss with rho", tr.RobustWassersteinLoss(rho=1.0, eps=0.2)
    yield "matching of a mass", tr.nn.RobustMatching(1, mass=0.8, eps=0.2, tol=1e-6)
    yield tr.nn.MinibatchRobustLoss(1, features=nn.Linear(2, 3), repulsion=0.9)
    for kind in (tr.RobustWassersteinLoss, tr.nn.MinibatchRobustLoss):
        (loss := kind("auto", momentum=0.1))(x.clone().requires_grad_(), y)
        yield f"{kind.__name__} with momentum", loss
    yield from (stats.divergence(x, y), stats.two_sample_test(x, y))
    yield stats.OutlierDetector().fit(x[:, :1].numpy())
    sums = tr.data.lognormal_sums(40).points
    estimate = stats.merwe(sums, stats.LognormalSum(10), [0.0, 1.0], 5, m=50)
    yield stats.goodness_of_fit(estimate, progress=False)
    data, network = tr.data.toy_line(50).points, nn.Linear(3, 2)
    yield "fit minibatch", tr.gan.fit(data, "minibatch", steps=2, generator=network, progress=False)


def objects():
    torch.manual_seed(0)
    layers = tr.nn.LipschitzMLP(2, (4,)), tr.nn.LipschitzConvNet((1, 4, 4), (2,), (4,))
    yield from results()
    yield from (
        pair for pair in _trainers() if not IS_FIRST or pair[0] in ("fit primal", "trainer")
    )
    things = [*_objectives(), *layers, *_statistics()]
    if HAS_LAYERS:
        things += _layers()
    if HAS_RHO:
        things += _of_the_fourth_release()
    for thing in things:
        yield thing if type(thing) is tuple else (type(thing).__name__, thing)


def _of_result(t):
    values = torch.linspace(0, 1, t.rejected_y.shape[-1])
    names = ["value", "solver", "backend", "converged", "potentials", "lower", "upper"]
    found = {name: getattr(t, name) for name in [*names, "rejected_x", "rejected_y"]}
    found |= {"plan": t.plan(), "sparse": t.sparse_plan().to_dense()}
    return found | {"kept": t.apply_plan(values, kept=True), "map": t.barycentric_map(values)}


def behaviour(thing):
    """What a user can get from `thing` in every release."""
    torch.manual_seed(0)
    if isinstance(thing, tr.Transport):
        return _of_result(thing)
    if isinstance(thing, tr.gan.Trainer):
        before = thing.sample(3, seed=0)
        thing.train(tr.data.toy_line(50).points, 4, progress=False)
        return {"before": before, "after": thing.sample(3, seed=0), "step": thing.step}
    if isinstance(thing, tr.gan.Objective):
        return {"loss": thing.generator_loss(X[0], Y[0]).detach()}
    if type(thing).__name__.endswith("Loss"):
        return {"loss": thing(X[0], Y[0])}
    if type(thing).__name__ == "RobustMatching":
        return {"plan": thing(torch.cdist(X[0], Y[0]))}
    if isinstance(thing, nn.Module):
        is_conv = isinstance(thing, tr.nn.LipschitzConvNet)
        return {"scores": thing(X.flatten()[:32].view(2, 1, 4, 4) if is_conv else X[0]).detach()}
    if hasattr(thing, "score_samples"):
        points = np.array([[0.5], [15.0]])
        return {"scores": thing.score_samples(points), "predictions": thing.predict(points)}
    if hasattr(thing, "predict"):
        return {"predictions": torch.as_tensor(thing.predict(np.array([[3.0], [15.0]])))}
    fields = {k: v for k, v in vars(thing).items() if not k.startswith("_")}
    if isinstance(thing, tr.stats.Estimate):
        fields["bootstrap"] = tr.stats.bootstrap(thing, resamples=2).estimates.shape[0]
    return fields


if __name__ == "__main__":
    stored = {}
    for name, thing in objects():
        try:
            content = pickle.dumps(thing)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            print(f"{name} does not pickle: {error}")
        else:
            stored[name] = content, behaviour(pickle.loads(content))
    torch.save(stored, sys.argv[1])
