"""A given mass, beside POT and beside our capped solve that has the same plan."""

import functools
import warnings

import numpy as np
import ot
import torch
from common import race, threads
from isolated import isolated, peak_mib, resident_mib
from problems import fashion, random_weights, seeded
from tables import ms, run_parts

import torch_robot as tr

MASSES = 0.5, 0.8, 0.95
_MOST_FOR_POT = 1024  # At 2048 points it takes several seconds for each solve.


def clouds(kind, batch, n):
    """The points (B, n, D) and the weights. A tenth of x are outliers."""
    if kind == "Fashion-MNIST":
        sides = zip(*(fashion(n, n, seed) for seed in range(batch)), strict=True)
        return *map(torch.stack, sides), {}
    dim = int(kind.split("-")[0])
    x, y = torch.randn(2, batch, n, dim, generator=seeded(0))
    x[:, : n // 10] += 30 / dim**0.5
    weights = dict(zip("ab", random_weights(n, n), strict=True)) if "weighted" in kind else {}
    return x, y + 2 * ("shifted" in kind), weights


def _pot(x, y, weights, mass):
    even = torch.ones(x.shape[1])
    a, b = (w.double().numpy() / w.double().sum().item() for w in weights.values() or (even, even))
    solve = functools.partial(ot.partial.partial_wasserstein2, m=mass, numItermax=10**9)
    return [solve(a, b, costs) for costs in torch.cdist(x, y).double().numpy()]


def _calls(kind, batch, n, mass):
    """The solve with the mass, the one with its lam, and POT's."""
    x, y, weights = clouds(kind, batch, n)
    solve = functools.partial(tr.solve, *((x, y) if batch > 1 else (x[0], y[0])), **weights)
    given = solve(mass=mass)
    capped = solve(lam=given.lam)
    np.testing.assert_allclose(capped.value, given.value + 2 * given.lam * (1 - mass), rtol=1e-5)
    calls = {"mass": lambda: solve(mass=mass).value, "lam": lambda: solve(lam=given.lam).value}
    if n <= _MOST_FOR_POT:
        calls["POT"] = functools.partial(_pot, x, y, weights, mass)
        np.testing.assert_allclose(given.value.view(-1), calls["POT"](), rtol=1e-4)
    return calls


def _by_mass(figures):
    return " / ".join(figures)


def speed(report):
    sizes = (1, 64), (1, 128), (1, 1024), (1, 8192), (5000, 10), (64, 64), (16, 256)
    kinds = "2-D", "2-D, shifted", "2-D, weighted", "16-D", "384-D"
    cases = [(kind, *size) for kind in kinds for size in sizes] + [("Fashion-MNIST", 1, 1024)]
    columns = "Clouds", "Problems", "Ours (ms)", "Over the capped solve", "Speed-up over POT"
    with report.table("mass", *columns, timed=True) as row, threads(1):
        for kind, batch, n in cases:
            rounds = 3 if n * batch < 1024 else 1
            times = [race(_calls(kind, batch, n, mass), 0.1, rounds) for mass in MASSES]
            row(
                kind,
                f"{batch} of {n}²",
                _by_mass(ms(t["mass"]) for t in times),
                _by_mass(f"{t['mass'] / t['lam']:.1f}" for t in times),
                _by_mass(f"{t['POT'] / t['mass']:.1f}" for t in times)
                if "POT" in times[0]
                else "-",
            )


def _peaks(kind, n):
    """For each mass, the MiB that the solve with the mass adds, and those of the capped one."""
    found = []
    for mass in MASSES:
        found.append([])
        for call in _calls(kind, 1, n, mass).values():
            before = resident_mib()
            call()
            found[-1].append(peak_mib() - before)
    return found


def memory(report, n=8192):
    with report.table("memory", "Clouds", "With the mass (MiB)", "Capped (MiB)") as row:
        for kind in ("2-D", "2-D, weighted", "16-D", "384-D"):
            columns = zip(*isolated(_peaks, kind, n), strict=True)
            row(kind, *(_by_mass(f"{mib:.0f}" for mib in column) for column in columns))


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Inputs of shape")
    run_parts("mass", __doc__, speed, memory)
