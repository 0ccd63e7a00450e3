"""Batches that are spread over the ranks of `torch.distributed`."""

import torch
import torch.distributed as dist
from torch import Tensor

# For each type of device, the one that this rank's data were last on. A CPU tensor is sent through
# that device if the group cannot send from the CPU.
_devices_of_data: dict[str, torch.device] = {}


def rank_and_size() -> tuple[int, int]:
    """This process's rank and the number of ranks: (0, 1) outside a process group."""
    if dist.is_available() and dist.is_initialized():
        return dist.get_rank(), dist.get_world_size()
    return 0, 1


def require_group() -> None:
    if not (dist.is_available() and dist.is_initialized()):
        raise RuntimeError(
            "distributed=True needs a process group. Start with torchrun and call "
            "torch.distributed.init_process_group() first."
        )


def _device_for_exchange(data: torch.device) -> torch.device:
    """Choose a device that the process group can send from, for data on the device `data`."""
    # A configuration reads "cpu:gloo,cuda:nccl". The back end's name may be just "undefined".
    kinds = [entry.partition(":")[0] for entry in dist.get_backend_config().split(",")]
    if data.type in kinds:
        _devices_of_data[data.type] = data
        return data
    if "cpu" in kinds:
        return torch.device("cpu")
    # Without set_device, the current device would be the first GPU on every rank.
    if kinds[0] in _devices_of_data:
        return _devices_of_data[kinds[0]]
    module, local_rank = (
        torch.get_device_module(kinds[0]),
        dist.get_node_local_rank(dist.get_rank()),
    )
    return torch.device(kinds[0], module.current_device() or local_rank % module.device_count())


def _padded_parts(own: Tensor, length: int) -> list[Tensor]:
    """Gather each rank's tensor, padded to `length`."""
    device = _device_for_exchange(own.device)
    padded = own.new_zeros(length, *own.shape[1:], device=device)
    padded[: len(own)] = own.detach()
    parts = [torch.empty_like(padded) for _ in range(dist.get_world_size())]
    dist.all_gather(parts, padded)
    return [part.to(own.device) for part in parts]


def gather(tensor: Tensor, axis: int = 0) -> Tensor:
    """The ranks' tensors joined along `axis`, on which they may differ in length.

    Every rank goes on to compute the same loss, and DDP averages their gradients. So the gradient
    that reaches this rank's own part is multiplied by the number of ranks.
    """
    require_group()
    rank, size = rank_and_size()
    own = tensor.movedim(axis, 0)
    lengths = torch.cat(_padded_parts(own.new_full((1,), len(own), dtype=torch.int64), 1)).tolist()
    parts = [part[:n] for part, n in zip(_padded_parts(own, max(lengths)), lengths, strict=True)]
    parts[rank] = own.view_as(own)
    if parts[rank].requires_grad:
        parts[rank].register_hook(lambda gradient: gradient * size)
    return torch.cat(parts).movedim(0, axis)


def shard(tensor: Tensor) -> Tensor:
    """This rank's share of a batch that all ranks hold."""
    rank, size = rank_and_size()
    return tensor if size == 1 else tensor.tensor_split(size)[rank]


def own_part(total: int) -> slice:
    """This rank's share of `total` things, as `shard` cuts it."""
    rank, size = rank_and_size()
    each, extra = divmod(total, size)
    return slice(rank * each + min(rank, extra), (rank + 1) * each + min(rank + 1, extra))


def join(own: Tensor, total: int, axis: int) -> Tensor:
    """Join the ranks' parts along `axis`, where each has its `own_part(total)`.

    No gradient passes.
    """
    each, extra = divmod(total, rank_and_size()[1])
    parts = _padded_parts(own.movedim(axis, 0), each + (extra > 0))
    whole = [part[: each + (rank < extra)].movedim(0, axis) for rank, part in enumerate(parts)]
    return torch.cat(whole, axis)


def on_any_rank(flag: bool) -> bool:
    return (
        any(_padded_parts(torch.tensor([int(flag)], device="cpu"), 1))
        if rank_and_size()[1] > 1
        else flag
    )
