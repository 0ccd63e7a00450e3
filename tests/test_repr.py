"""What the loss and the results say of themselves is short and true."""

import torch

import torch_robot as tr


def test_the_loss_shows_each_option_that_was_changed():
    assert repr(tr.RobustWassersteinLoss(3)) == "RobustWassersteinLoss(lam=3)"
    text = "RobustWassersteinLoss(lam=0.5, cost='cosine', p=2, reduction='sum', eps=0.1, tol=0.01)"
    assert repr(eval(f"tr.{text}")) == text
    loss = tr.RobustWassersteinLoss(torch.ones(900), cost=torch.cdist, debias=True)
    assert repr(loss) == "RobustWassersteinLoss(lam=<tensor (900,)>, cost=cdist, debias=True)"


def test_a_transport():
    assert repr(tr.solve([0], [1.5], torch.tensor(2.0))) == (
        "Transport(value=1.5, lam=2, method='line', backend='numba', converged=True)"
    )
    batch = tr.solve(torch.zeros(900, 1, 2), torch.ones(1, 2), 2, solver="sinkhorn", eps=0.5)
    assert repr(batch).startswith("Transport(value=<tensor (900,)>, lam=2, method='sinkhorn'")
    seen = []
    torch.vmap(lambda x: seen.append(repr(tr.solve(x, x, 1))) or x)(torch.zeros(2, 3))
    assert seen == ["Transport(value=<tensor ()>, lam=1)"]


def test_other_results_are_short():
    sample = tr.data.lognormal_sums(900)
    x = sample.points
    estimate = tr.stats.merwe(x, tr.stats.LognormalSum(), 0.0, replications=1)
    results = [sample, estimate, tr.stats.bootstrap(estimate, resamples=5)]
    results += [tr.stats.concentration_curves(x), tr.stats.find_outliers(x, x)]
    results += [tr.stats.lambda_path(x, x, torch.linspace(1, 2, 900))]
    for result in results:
        assert repr(result).startswith(f"{type(result).__name__}(")
        assert len(repr(result)) < 160
    assert f"theta={estimate.theta:g}, " in repr(estimate)
