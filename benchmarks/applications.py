"""The paper's rule for lam, and a certified critic."""

import numpy as np
import torch
from tables import run_parts

import torch_robot as tr


def selection(report):
    with report.table("selection", "τ", "ln λ: least", "median", "greatest") as row:
        samples = [tr.data.lognormal_sums(200, seed=seed).points for seed in range(200)]
        for guess in (0.05, 0.1, 0.2):
            logs = np.log([tr.select_lambda(x, guess, "concentration") for x in samples])
            row(guess, *(f"{value:.2f}" for value in np.quantile(logs, [0, 0.5, 1])))


def critic(report):
    with report.table(
        "critic", "Clouds", "λ", "Exact", "Dual value after 600 steps", "Highest on the way"
    ) as row:
        for name, shift, lam in (("Figure 1", 2, 3), ("Figure 1", 2, 1), ("unshifted", 0.1, 3)):
            x, y = (cloud.points for cloud in tr.data.gaussian_clouds(256, shift=shift))
            torch.manual_seed(0)
            f, duals = tr.nn.BoundedCritic(tr.nn.LipschitzMLP(2), lam), []
            optimizer = torch.optim.Adam(f.parameters(), 1e-2)
            for _ in range(600):
                optimizer.zero_grad()
                (-f.hinge(x, y)).backward()
                optimizer.step()
                duals.append((f(x).mean() - f(y).mean()).item())
            exact = tr.solve(x, y, lam).value.item()
            row(name, lam, f"{exact:.3f}", f"{duals[-1] / exact:.1%}", f"{max(duals) / exact:.1%}")


if __name__ == "__main__":
    run_parts("applications", __doc__, selection, critic)
