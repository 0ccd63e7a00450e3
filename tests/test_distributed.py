import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import torch_robot as tr
from tests.two_ranks import automatic_lam, everything, shared_work
from torch_robot.cli import main


def test_two_ranks_match_a_single_process(tmp_path):
    expected = everything(tmp_path)
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    command += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    done = subprocess.run(
        [*command, "-m", "tests.two_ranks", tmp_path],
        cwd=Path(__file__).parents[1],
        env=os.environ | ({"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}),
        capture_output=True,
        text=True,
        timeout=280,
    )
    assert done.returncode == 0, done.stderr
    for rank in range(2):
        assert_close(torch.load(tmp_path / f"rank-{rank}.pt"), expected, atol=1e-5, rtol=1e-4)
    (alone, costs), (first, of_first) = shared_work(0, 1), torch.load(tmp_path / "work-0.pt")
    second, of_second = torch.load(tmp_path / "work-1.pt")
    assert_close(first, alone)
    assert [value for value, _ in second] == [value for value, _ in first]
    for counts in (of_first, of_second):
        assert torch.tensor(counts).div(torch.tensor(costs)).tolist() == pytest.approx(
            [0.55] * 3, abs=0.08
        )
    chosen = [torch.load(tmp_path / f"lam-{rank}.pt") for rank in range(2)]
    assert chosen[0] == chosen[1]
    assert automatic_lam(0, False) <= chosen[0][0] <= automatic_lam(1, False)
    held = [torch.load(tmp_path / f"minibatch-{rank}.pt") for rank in range(2)]
    assert_close(held[0], held[1])
    assert held[0][0] < 10
    assert done.stdout.count("Trained to step 4") == 1
    main(["train", "--steps", "4", "--device", "cpu", "--out", str(tmp_path / "alone")])
    shared, alone = (tr.gan.load(tmp_path / name / "checkpoint.pt") for name in ("cli", "alone"))
    assert_close(shared.sample(9, seed=0), alone.sample(9, seed=0), atol=1e-3, rtol=0)


def test_the_option_needs_a_process_group():
    with pytest.raises(RuntimeError, match="init_process_group"):
        tr.RobustWassersteinLoss(1, distributed=True)([0.0], [1.0])
