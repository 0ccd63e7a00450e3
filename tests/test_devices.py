"""What is asked of CUDA, with stand-ins for its answers. tests/devices has the rest."""

import torch

from torch_robot import _devices, _precision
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
    assert _precision.product_type(torch.zeros(1)) == torch.float32
    assert _precision.product_type(torch.zeros(1, device="meta")) == torch.float64


def test_the_operators_stay_out_of_cuda_graphs():
    for operator in (torch.ops.torch_robot.transport, torch.ops.torch_robot.distance):
        assert torch.Tag.cudagraph_unsafe in operator.default.tags
