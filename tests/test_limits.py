"""Calls that cannot fit in memory are refused, and long ones let Ctrl-C through."""

import signal
import subprocess
import sys

import numpy as np
import pytest
import torch

import torch_robot as tr
from torch_robot import _memory
from torch_robot.kernels.cpu.support import threads
from torch_robot.transport.exact import sorting

HUGE = 10**6


def on_a_line(**options):
    return tr.solve(torch.rand(30_000), torch.rand(30_000), 1, **options)


def trained():
    return tr.gan.fit(torch.randn(50, 2), "wgan", steps=1, progress=False)


def clouds():
    return torch.randn(2, 100, 3)


OVERSIZED = {
    "plan.*30,000 x 30,000.*sparse_plan": lambda: on_a_line().plan(),
    "plan.*12,000 x 12,000.*apply_plan": lambda: tr.solve(
        *torch.rand(2, 12_000, 1), 1e-4, solver="sinkhorn"
    ).sparse_plan(),
    "cost_matrix is a view.*callable": lambda: tr.solve_cost(torch.ones(1).expand(HUGE, HUGE), 1),
    "cost_matrix is a view.*assignment": lambda: tr.match(torch.ones(1).expand(HUGE, HUGE)),
    "copy of cost_matrix.*part": lambda: tr.match(np.broadcast_to(1.0, (HUGE, HUGE))),
    "1,000,000 x 100 x 100.*part of the batch": lambda: tr.solve(*clouds(), torch.ones(HUGE)),
    "Sinkhorn's copy.*one matrix": lambda: tr.solve_cost(
        torch.ones(1).expand(1000, 2000, 2000), 1, solver="sinkhorn", validate=False
    ),
    "projections=10,000,000.*Lower": lambda: tr.nn.SlicedRobustLoss(1, projections=10**7)(
        *clouds()
    ),
    "size=.*Lower size": lambda: tr.barycenter(clouds(), 9, size=10**9),
    "10,000,000,000 points of z.*part": lambda: tr.solve(*clouds(), 1).critic()(
        torch.ones(3).half().expand(10**10, 3)
    ),
    r"values of shape \(1000000000,\).*part": lambda: tr.solve(*clouds(), 1).apply_plan(
        torch.ones(1).expand(100, 10**9)
    ),
    r"values of shape \(1000000, 1000\).*part": lambda: tr.solve(*clouds(), 1).barycentric_map(
        torch.ones(1).expand(100, HUGE, 1000)
    ),
    "n=.*Lower n": lambda: on_a_line().sample_pairs(10**10),
    "batch_size=1,000,000,000.*Lower": lambda: tr.gan.fit(torch.randn(50, 2), batch_size=10**9),
    "batch_size=100,000,000.*Lower": lambda: tr.gan.Trainer(
        torch.nn.Linear(2, 200), tr.gan.Primal(1), 2, batch_size=10**8
    ).train(torch.randn(9, 200), 1),
    "n=10,000,000,000.*Lower n": lambda: trained().sample(10**10),
}


@pytest.mark.parametrize("message", OVERSIZED)
def test_what_cannot_fit_is_refused_with_its_size_and_a_way_out(monkeypatch, message):
    monkeypatch.setattr(_memory, "free_bytes", lambda device: 2**32)
    with pytest.raises(MemoryError, match=message) as refusal:
        OVERSIZED[message]()
    refusal.match(r"would take about [\d,.]+ GiB of memory, and [\d.]+ GiB is free")
    assert isinstance(refusal.value, ValueError)
    assert isinstance(refusal.value, torch.OutOfMemoryError)


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux enforces this limit.")
def test_a_limit_on_the_address_space_counts():
    script = (
        "import resource; from torch_robot import _memory\n"
        "used = int(open('/proc/self/statm').read().split()[0]) * resource.getpagesize()\n"
        "resource.setrlimit(resource.RLIMIT_AS, (used + 2**29, -1))\n"
        "print(_memory.fits(2**28), _memory.fits(2**30))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "True False\n"


def test_a_matrix_that_does_not_fit_is_solved_without_it(monkeypatch):
    x, y = torch.randn(2, 1100, 12)
    truth = tr.solve(x, y, 9)
    monkeypatch.setattr(_memory, "ALWAYS_FITS", 0)
    monkeypatch.setattr(_memory, "free_bytes", lambda device: 2**22)
    result = tr.solve(x, y, 9)
    assert (truth.method, result.method) == ("assignment", "shortlist")
    torch.testing.assert_close(result.value, truth.value)


def test_one_thread_takes_long_work_in_pieces(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1)
    pieces = []

    def task(start, stop):
        pieces.append(stop - start)
        signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        threads.spread(task, 1000, work=2e10)
    assert pieces == [10]


def test_a_long_solve_on_the_line_is_stopped(monkeypatch):
    """Ctrl-C makes the limit on steps negative, and the kernel has to look at that."""
    seen = []

    def cancelled(task, plans, work, progress):
        plans.step_limit[:] = -1
        task(0, 1)
        seen.append(plans.pair_count[0])
        raise KeyboardInterrupt

    monkeypatch.setattr(sorting, "run_watched", cancelled)
    with pytest.raises(KeyboardInterrupt):
        tr.solve(torch.randn(500), torch.randn(500) + 1, 0.1, p=2)
    assert seen == [0]
