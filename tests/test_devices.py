"""What is asked of CUDA, with stand-ins for its answers. tests/devices has the rest."""

import pytest
import torch

from torch_robot import _devices, _distributed, _precision
from torch_robot.transport.autograd import traced  # noqa: F401


def test_cached_blocks_count_as_free(monkeypatch):
    for name, answer in (
        ("mem_get_info", (5, 99)),
        ("memory_reserved", 70),
        ("memory_allocated", 30),
    ):
        monkeypatch.setattr(torch.cuda, name, lambda device, answer=answer: answer)
    assert _devices.free_bytes(torch.device("cuda")) == 45


def test_cudas_tf32_flag_leaves_the_cpu_alone(tf32):
    tf32()
    for device, length in (("cpu", 5), ("meta", 15)):
        left, right = _precision.exact_factors(*torch.zeros(2, 5, 5, device=device))
        assert (left.shape, right.dtype) == ((5, length), torch.float32)


@pytest.mark.parametrize("name", ["transport", "distance", "match"])
def test_only_operators_that_may_wait_stay_out_of_cuda_graphs(name):
    operators = torch.ops.torch_robot
    assert torch.Tag.cudagraph_unsafe in getattr(operators, name).default.tags
    assert torch.Tag.cudagraph_unsafe not in getattr(operators, f"{name}_on_device").default.tags


@pytest.mark.parametrize(
    ("configuration", "data", "expected"),
    [
        ("cuda:nccl", ["cpu"], "cuda:3"),  # What a bare init_process_group() gives on CUDA.
        ("cuda:nccl", ["cuda:1"], "cuda:1"),
        ("cuda:nccl", ["cuda:1", "cpu"], "cuda:1"),
        ("cpu:gloo,cuda:nccl", ["cuda:1", "cpu"], "cpu"),
        ("cpu:gloo,cuda:gloo", ["mps"], "cpu"),
    ],
)
def test_ranks_exchange_on_a_device_that_their_group_has(
    monkeypatch, configuration, data, expected
):
    monkeypatch.setattr(torch.distributed, "get_backend_config", lambda: configuration)
    monkeypatch.setattr(torch.distributed, "get_rank", lambda: 7)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 0)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.setattr(_distributed, "_devices_of_data", {})
    monkeypatch.delenv("LOCAL_RANK", raising=False)
    chosen = [_distributed._device_for_exchange(torch.device(name)) for name in data]
    assert chosen[-1] == torch.device(expected)
