"""What `torch-robot check` prints."""

import torch

import torch_robot as tr
from torch_robot._devices import CPU, is_cuda
from torch_robot.cli.checkup import races, steps, trials

# The limits at which a user can choose the other route, by naming a back end.
_USERS_LIMITS = ("device_batch", "device_points")


def _print_verdicts(device: torch.device) -> bool:
    print(f"{'Solver':<20}{'Back end':<10}Against the CPU in float64")
    failed = []
    for name, backend, verdict in trials.verdicts(device):
        print(f"{name:<20}{backend:<10}{verdict.text}", flush=True)
        failed.append(verdict.failed)
    if any(failed):
        print(f"\n{sum(failed)} of {len(failed)} checks failed.")
    return any(failed)


def _print_times(device: torch.device) -> None:
    devices = list(dict.fromkeys([device, CPU]))
    print(f"\n{'Loss and backward (ms)':<30}" + "".join(f"{each!s:>10}" for each in devices))
    for step in steps.STEPS:
        times = "".join(f"{1e3 * step.seconds(each):>10.1f}" for each in devices)
        print(f"{step!s:<30}{times}", flush=True)


def _print_races(device: torch.device) -> bool:
    print(f"\n{'Solved on (ms)':<30}{'GPU':>10}{'CPU':>10}{'Faster':>10}{'auto':>10}")
    failed = False
    for race in races.races(device, _USERS_LIMITS):
        failed |= race.verdict.failed
        if race.auto is None or race.other is None or race.verdict.failed:
            print(f"{race.problem:<30}{race.verdict.text}", flush=True)
            continue
        stays = "triton" in race.auto.name
        gpu, cpu = (race.auto, race.other) if stays else (race.other, race.auto)
        faster, auto = ("GPU" if is_gpu else "CPU" for is_gpu in (gpu.seconds < cpu.seconds, stays))
        times = f"{1e3 * gpu.seconds:>10.1f}{1e3 * cpu.seconds:>10.1f}"
        print(f"{race.problem:<30}{times}{faster:>10}{auto:>10}", flush=True)
    print("\nWhere auto is slower, pass backend='triton' for the GPU or 'numba' for the CPU.")
    return failed


def _print_graphs(device: torch.device) -> bool:
    print(f"\n{'CUDA graph':<30}A replay against a call")
    failed = False
    for step in steps.STEPS:
        if step.captured is not None:
            verdict = step.in_a_graph(device)[0]
            print(f"{step!s:<30}{verdict.text}", flush=True)
            failed |= verdict.failed
    return failed


def run(device: torch.device) -> int:
    """Print every part that applies to `device`, and return the exit status."""
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else device
    print(f"torch_robot {tr.__version__} with torch {torch.__version__} on {name}\n")
    if _print_verdicts(device):
        return 1
    _print_times(device)
    if not is_cuda(device) or trials.missing("triton", device):
        return 0
    return int(_print_races(device) | _print_graphs(device))
