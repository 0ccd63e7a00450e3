"""Checks and times the library on a GPU, with nothing but its required packages and no network.

Each part runs in a process of its own, with a share of the time. So a part that hangs, or leaves
CUDA unusable, costs only its own remaining rows. The exit status is 1 if anything failed.
"""

import argparse
import importlib.metadata
import logging
import multiprocessing
import platform
import sys
import time
import traceback
import warnings
from pathlib import Path
from typing import Any, NamedTuple

sys.path.append(str(Path(__file__).parents[1]))  # The project need not be installed.

import torch
from common import race, timed_device
from problems import Case, gaussians, normal
from tables import machine, ms

import torch_robot as tr
from torch_robot._devices import CPU, synchronize
from torch_robot.cli.checkup import measuring, races, steps, trials
from torch_robot.transport import route

PACKAGES = ("torch", "triton", "numba", "scipy", "POT", "geomloss", "pykeops")
# With --small, the limits move to where an emulator can reach them.
SMALL_LIMITS = {
    "device_batch": 2,
    "device_points": 16,
    "device_pairs": 2**12,
    "device_side": 80,
    "device_paths_side": 8,
    "fetched_pairs": 2**12,
    "exact_pairs_off_cpu": 2**12,
    "streamed_from": 2**10,
    "streamed_dimension": 8,
    "stored_bytes_if_cheap": 2**14,
}


def kernels(device, small):
    for name, backend, verdict in trials.verdicts(device):
        yield name, backend, verdict.text


def limits(device, small):
    with route.overridden(**SMALL_LIMITS if small else {}):
        for found in races.races(device):
            cells = ["-"] * 5
            if found.auto is not None:
                cells = [cell for each in found[3:] for cell in (each.name, ms(each.seconds))]
                cells.append("auto" if found.auto.seconds <= found.other.seconds else "**other**")
            limit = f"{found.limit} = {getattr(route.LIMITS, found.limit):,}"
            yield limit, found.problem, *cells, found.verdict.text


def attempt(measure, *args, **options):
    """The milliseconds for the seconds that `measure` returns, or why there are none."""
    try:
        return ms(measure(*args, **options))
    except Exception as error:
        return measuring.failure(error).text


def losses(device, small):
    for step in steps.STEPS:
        if small:
            step = step._replace(shape=tuple(min(size, 12) for size in step.shape))
        cells = [attempt(step.seconds, CPU), attempt(step.seconds, device)]
        if step.captured is None:
            yield step, *cells, "-", "-", "It cannot be captured."
        else:
            cells.append(attempt(step.seconds, device, **step.captured))
            verdict, seconds = step.in_a_graph(device)
            yield step, *cells, ms(seconds), verdict.text


def seconds_of_a_step(data, method, count, **options):
    """The mean over the second half of `count` steps, which leaves out setting up and compiling."""
    moments = []

    def note(trainer):
        if trainer.step in (count // 2, count):
            synchronize(options["device"])
            moments.append(time.perf_counter())

    tr.gan.fit(data, method, steps=count, callbacks=[note], progress=False, **options)
    return (moments[1] - moments[0]) / (count - count // 2)


def training(device, small):
    logging.getLogger("torch_robot.gan").setLevel(logging.ERROR)  # It reports what was left out.
    count, side, batch = (2, 8, 8) if small else (60, 28, None)
    images = torch.rand(200 if small else 4000, 1, side, side).cumsum(2) / side
    kinds = {
        "2-D points": (tr.data.toy_line(len(images)).points, {}),
        f"{side} x {side} images, perceptron": (images, {"networks": "mlp"}),
        f"{side} x {side} images, convolutions": (images, {"networks": "conv"}),
    }
    for label, (data, options) in kinds.items():
        for method in ("wgan", "rwgan-1", "primal", "minibatch"):
            options |= {"device": device, "batch_size": batch}
            yield label, method, attempt(seconds_of_a_step, data, method, count, **options)


def exact_peers(device, small):
    import exact

    n = 16 if small else 128
    clouds = zip(*(gaussians(n, n, seed) for seed in range(16 if small else 64)), strict=True)
    cases = [Case(*map(torch.stack, clouds), 3), normal(2 * n, 3), normal(8 * n, 30, dim=784)]
    for case in cases:
        ways = exact.on_points(case.to(device))
        truth = float(ways["ours"][0]()[0])
        times = race({name: exact.quickest(calls, truth)[1] for name, calls in ways.items()}, 0.3)
        for name, seconds in times.items():
            label = " x ".join(map(str, case.x.shape))
            yield label, name, ms(seconds), f"{seconds / times['ours']:.1f}"


def entropic_peers(device, small):
    import entropic

    warnings.simplefilter("ignore", UserWarning)
    for n in (32,) if small else (256, 5000):
        rows, (x, y) = [], (points.to(device) for points in gaussians(n, n))
        entropic.compare(lambda *row, rows=rows: rows.append(row), f"{n} x 2", x, y, 3, patience=1)
        yield from rows


class Part(NamedTuple):
    rows: Any
    weight: float  # Of the time that is left when it starts. Most of that goes into compiling.
    title: str
    columns: str


PARTS = [
    Part(kernels, 6, "Each kernel against the CPU", "Solver | Back end | Verdict"),
    Part(
        limits,
        4,
        "Both routes at half and at twice each limit",
        "Limit | Problem | Route of auto | ms | Other route | ms | Faster | Their values",
    ),
    Part(
        losses,
        1.5,
        "A loss and its backward pass, in milliseconds",
        "Loss | CPU tensors | Defaults | With no waits | CUDA graph | A replay against a call",
    ),
    Part(training, 1.5, "A step of `fit`, with its critic's steps", "Data | Method | ms"),
    Part(exact_peers, 1, "The exact loss beside its peers", "Points | Solver | ms | Over ours"),
    Part(
        entropic_peers,
        1,
        "Sinkhorn beside its peers, for a gradient within 1%",
        "Points | Solver | Setting, gradient error | ms | Over ours",
    ),
]


def work(part, args, connection):
    """In a process of its own: send each row of the part, and at last None."""
    if args.device == "sim":
        from tests.devices import simcuda

        simcuda.install()
        simcuda.launcher.settings.finds_races = False
    torch.manual_seed(0)
    try:
        for row in part.rows(timed_device(torch.empty(0, device=args.device).device), args.small):
            connection.send(list(map(str, row)))
    except Exception as error:
        traceback.print_exc()
        connection.send([measuring.failure(error).text])
    connection.send(None)


def rows_in_time(part, args, seconds):
    """The rows of the part, and one more if it is stopped or dies."""
    context, deadline = multiprocessing.get_context("spawn"), time.monotonic() + seconds
    ours, theirs = context.Pipe(duplex=False)
    (process := context.Process(target=work, args=(part, args, theirs))).start()
    theirs.close()
    try:
        while ours.poll(max(deadline - time.monotonic(), 0)):
            if (row := ours.recv()) is None:
                return
            yield row
        yield [f"FAILED: stopped after its {seconds:.0f} s. Run it again, or raise --seconds."]
    except EOFError:
        process.join(5)
        yield [f"FAILED: its process died with exit code {process.exitcode}."]
    finally:
        process.kill()
        process.join(5)


def heading(args):
    versions = []
    for name in PACKAGES:
        try:
            versions.append(f"{name} {importlib.metadata.version(name)}")
        except importlib.metadata.PackageNotFoundError:
            versions.append(f"no {name}")
    card = "the simulated device, whose times mean nothing"
    if args.device != "sim":
        card = machine(torch.device(args.device))
    host = f"{machine(CPU)} with {torch.get_num_threads()} threads"
    software = ", ".join([f"Python {platform.python_version()}", *versions])
    return f"# {card}\n\nThe host has {host}, and {software}."


def main():
    named, parser = (
        {p.rows.__name__: p for p in PARTS},
        argparse.ArgumentParser(description=__doc__),
    )
    parser.add_argument("--device", default="cuda", help="a CUDA device, or sim for a trial run")
    parser.add_argument("--small", action="store_true", help="tiny sizes, which sim needs")
    parser.add_argument("--parts", nargs="+", choices=named, default=list(named))
    parser.add_argument("--seconds", type=float, default=450, help="for all parts together")
    parser.add_argument("--out", type=Path, default=Path("runs/gpu.md"), help="gets the tables")
    args, failed = parser.parse_args(), False
    if args.device != "sim" and not (args.device.startswith("cuda") and torch.cuda.is_available()):
        parser.error(f"{args.device} is no CUDA device here. To try it, pass --device sim --small.")
    started, parts = time.monotonic(), [named[name] for name in args.parts]
    args.out.parent.mkdir(parents=True, exist_ok=True)
    with args.out.open("w", encoding="utf-8") as file:

        def say(text):
            for stream in (sys.stdout, file):
                print(text, file=stream, flush=True)

        say(heading(args))
        for k, part in enumerate(parts):
            left, width = started + args.seconds - time.monotonic(), part.columns.count("|") + 1
            share = part.weight / sum(later.weight for later in parts[k:])
            say(f"\n## {part.title}\n\n| {part.columns} |\n{'| --- ' * width}|")
            for row in rows_in_time(part, args, share * left):
                cells = [cell.replace("|", "/") for cell in row] + [""] * (width - len(row))
                say(f"| {' | '.join(cells)} |")
                failed |= any(cell.startswith("FAILED") for cell in cells)
        outcome = "Something FAILED" if failed else "Nothing failed"
        say(f"\n{outcome}. It took {time.monotonic() - started:.0f} s.")
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
