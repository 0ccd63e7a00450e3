"""The loss in this checkout against another commit, taking turns in one run."""

import argparse
import functools
import itertools
import math
import statistics
import sys
import time

from common import once, with_backward
from isolated import checkout, process
from tables import ms

_calls = {}


def load_exact():
    """The rows of exact.py."""
    import families
    from problems import exact_cases

    import torch_robot as tr

    parts = [exact_cases(part) for part in ("single", "small", "batch")]
    parts += [families.duplicates(), families.points(), families.matrices(), families.line()]
    for label, size, case in itertools.chain(*parts):
        if isinstance(case, families.Matrix):
            _calls[label, size] = functools.partial(tr.solve_cost, case.costs, math.inf)
        else:
            _calls[label, size] = with_backward(case.loss(), case.x)
        _calls[label, size]()
    return list(_calls)


def load_large():
    """The cases of large.py at 20,000 points, and the capped line at 8000."""
    from problems import LARGE, line

    for label, (make, n) in {
        **{label: (make, 20_000) for label, make in LARGE.items()},
        "line, p=2, λ=1": (lambda n: line(n, 1), 8000),
    }.items():
        small, case = make(n // 20 if n == 8000 else 8300), make(n)
        with_backward(small.loss(), small.x)()  # Loads the kernels.
        _calls[label, str(n)] = with_backward(case.loss(), case.x)
    return list(_calls)


def load_embeddings(sizes):
    """Large problems in many dimensions, on one thread."""
    import torch
    from problems import Case, all_fashion, embeddings, fashion, normal

    from torch_robot.transport import route

    torch.set_num_threads(1)
    makers = {
        "Fashion-MNIST": lambda n: Case(*fashion(n, n), 5) if n <= 30_000 else all_fashion(n),
        "ResNet-18 features": embeddings,
        "normal in 128-D": lambda n: normal(n, 8, dim=128),
    }
    with route.overridden(matrix_pairs=0, listed_pairs=0):  # Loads the kernels.
        for case in (Case(*fashion(4200, 4200), 5), normal(4200, 8, dim=16), normal(4200, 1)):
            case.solve(case.x, gap=1e-6)
    for (label, make), n in itertools.product(makers.items(), sizes):
        if n <= 30_000 or label == "Fashion-MNIST":
            _calls[label, str(n)] = functools.partial(_proven, make(n))
    return list(_calls)


def _proven(case):
    result = case.solve(case.x)
    assert result.upper - result.lower <= 1.3e-6 * result.lower  # The bounds are in float32.
    print(f"value {result.value:.6f}", end="; ", file=sys.stderr)


def load_entropic():
    """Our own rows of entropic.py, and those of the matching layer in layers.py."""
    import torch
    from layers import matrices
    from problems import LARGE, fashion, gaussians

    import torch_robot as tr
    from torch_robot.transport import route

    def loss(y, lam, tol):
        return lambda x: tr.solve(x, y, lam, solver="sinkhorn", eps=0.05, tol=tol).value

    def started(case, least):
        with route.overridden(coarse_start_from=least):
            case.solve(case.x, solver="sinkhorn")

    for label, draw, lam in (("Figure 1", gaussians, 3), ("Fashion-MNIST", fashion, 5)):
        for n in (1000, 5000):
            x, y = draw(n, n)
            _calls[label, str(n)] = with_backward(loss(y, lam, 0.002), x)
    layer = tr.nn.RobustMatching(1, eps=0.03)
    for batch, n in ((1, 64), (16, 128), (1, 512), (1, 1024)):
        costs = matrices("overlapping", batch, n, n)
        target = torch.randn(costs.shape, generator=torch.Generator().manual_seed(0))
        matched = with_backward(lambda costs, target=target: (layer(costs) * target).sum(), costs)
        _calls["RobustMatching", f"{batch} of {n}"] = matched
    for call in _calls.values():
        call()
    for label, make in list(LARGE.items())[:-1]:
        started(make(5000), 0)  # Loads the kernels.
        for name, least in (("cold", math.inf), ("coarse start", 0)):
            _calls[f"{label}, {name}", "12000"] = functools.partial(started, make(12_000), least)
    return list(_calls)


def median_time(key, seconds=0.05):
    time.sleep(0.02)  # The other process's threads spin for a while after their work.
    first = once(_calls[key])
    if first > 20 * seconds:
        return first
    return statistics.median(once(_calls[key]) for _ in range(max(int(seconds / first), 1)))


def main():
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("commit")
    arguments.add_argument(
        "--large", action="store_true", help="the cases of large.py, three times each"
    )
    arguments.add_argument(
        "--entropic", action="store_true", help="Sinkhorn's cases, three times each"
    )
    arguments.add_argument(
        "--embeddings", type=int, nargs="+", metavar="N", help="cases in many dimensions, once each"
    )
    arguments.add_argument("--rounds", type=int, default=25, help="for the other cases")
    args = arguments.parse_args()
    load, count = load_exact, args.rounds
    if args.large or args.entropic:
        load, count = load_large if args.large else load_entropic, 3
    if args.embeddings:
        load, count = functools.partial(load_embeddings, args.embeddings), 1
    with checkout(args.commit) as folder, process(folder) as before, process() as now:
        before.apply(load)
        print(f"| Data | Size | {args.commit} (ms) | Now (ms) | Ratio |\n|---|---|---|---|---|")
        for key in now.apply(load):
            rounds = [
                [pool.apply(median_time, (key,)) for pool in (before, now)] for _ in range(count)
            ]
            times = (ms(statistics.median(column)) for column in zip(*rounds, strict=True))
            ratio = statistics.median(new / old for old, new in rounds)
            print("|", " | ".join([*key, *times, f"{ratio:.3g}"]), "|", flush=True)


if __name__ == "__main__":
    main()
