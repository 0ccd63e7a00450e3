"""What is left for the host when a device computes the costs, beside the whole CPU path."""

import argparse
from unittest import mock

from common import race, with_backward
from problems import Case, fashion
from tables import Report, ms

from torch_robot.transport import route
from torch_robot.transport.checks import arguments
from torch_robot.transport.cost import build
from torch_robot.transport.exact import batch_solver, fetched
from torch_robot.transport.options import Options


def main():
    report = Report("exact", argparse.ArgumentParser(description=__doc__))
    columns = "Fashion-MNIST, λ=5", "CPU path (ms)", "From the ready matrix (ms)", "Share"
    with report.table("host", *columns, timed=True) as row:
        for n in (256, 1024, 2048):
            case = Case(*fashion(n, n), 5)
            problem, _ = build.from_points(
                *case[:2], arguments.Terms(case[2]), *case[3:5], "euclidean", 1, False
            )
            given = problem, Options(), route.Route(route.Method.FETCHED_MATRIX, "numba", "")
            with mock.patch.object(
                batch_solver, "fetch", return_value=fetched.fetch(problem, False)
            ):
                whole, host = race(
                    {
                        "whole": with_backward(case.loss(), case.x),
                        "host": lambda given=given: batch_solver.solve_exact(*given, route.LIMITS),
                    },
                    seconds=6,
                    rounds=20,
                ).values()
            row(f"{n} x {n}", ms(whole), ms(host), f"{host / whole:.2f}")


if __name__ == "__main__":
    main()
