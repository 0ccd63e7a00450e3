"""The paper's lam rule, outlier detection, regression, domain adaptation and a certified critic."""

import argparse
import math

import numpy as np
import torch
from sklearn.linear_model import HuberRegressor, LinearRegression, RANSACRegressor
from tables import Report

import torch_robot as tr
from torch_robot.stats.learners import KernelRidge


def selection(report):
    with report.table("selection", "τ", "ln λ: least", "median", "greatest") as row:
        samples = [tr.data.lognormal_sums(200, seed=seed).points for seed in range(200)]
        for guess in (0.05, 0.1, 0.2):
            logs = np.log([tr.select_lambda(x, guess, "concentration") for x in samples])
            row(guess, *(f"{value:.2f}" for value in np.quantile(logs, [0, 0.5, 1])))


def outliers(report):
    images = tr.data.fashion_mnist().points
    with report.table("outliers", "Seed", "Default λ", "Recall", "False alarms") as row:
        for seed in range(3):
            order = torch.randperm(len(images), generator=torch.Generator().manual_seed(seed))
            x, reference = images[order[:2000]], images[order[2000:4000]]
            x[:200] = 1 - x[:200]
            found = tr.stats.find_outliers(x, reference)
            flags = found.flags.float()
            row(seed, f"{found.lam:.2f}", f"{flags[:200].mean():.1%}", f"{flags[200:].mean():.2%}")


def squared_error(model, sample):
    return np.square(model.predict(sample.points.double().numpy()) - sample.targets.numpy()).mean()


def regression(report):
    models = {
        "Ours, λ=1": tr.stats.RobustRegressor(lam=1),
        "Ours, default λ": tr.stats.RobustRegressor(),
        "Least squares": LinearRegression(),
        "Huber": HuberRegressor(),
        "RANSAC": RANSACRegressor(random_state=0),
    }
    clean = tr.data.linear_regression(100_000, contamination=0, seed=1000)
    with report.table("regression", "ε, η", *models) as row:
        for share, shift in [(share, shift) for share in (0.1, 0.2) for shift in (1, 4, 8)]:
            sets = [
                tr.data.linear_regression(contamination=share, shift=shift, seed=s)
                for s in range(100)
            ]
            errors = [
                [squared_error(model.fit(s.points.numpy(), s.targets.numpy()), clean) for s in sets]
                for model in models.values()
            ]
            row(f"{share}, {shift}", *(f"{np.mean(column):.3f}" for column in errors))


def adaptation(report):
    lams = {"Plain OT": math.inf, "Robust, λ=0.75": 0.75, "Robust, default λ": None}
    errors = {name: [] for name in ("Source only", *lams)}
    for seed in range(20):
        source, target = tr.data.domain_shift(seed=seed)
        (plain := KernelRidge()).fit(
            source.points.double().numpy(), source.targets.double().numpy()
        )
        errors["Source only"].append(squared_error(plain, target))
        for name, lam in lams.items():
            model = tr.stats.DomainAdapter(lam=lam).fit(
                source.points, source.targets, target.points
            )
            errors[name].append(squared_error(model, target))
    with report.table("adaptation", "Method", "Target MSE", "Over plain OT") as row:
        for name, values in errors.items():
            mean, error = np.mean(values), np.std(values, ddof=1) / math.sqrt(len(values))
            row(name, f"{mean:.3f} ± {error:.3f}", f"{mean / np.mean(errors['Plain OT']):.2f}")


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
    parts = {part.__name__: part for part in (selection, outliers, regression, adaptation, critic)}
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    report = Report("applications", arguments)
    for name in report.args.parts:
        parts[name](report)
