"""Batches that are spread over the ranks of `torch.distributed`."""

import torch
import torch.distributed as dist
from torch import Tensor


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


def _from_all_ranks(tensor: Tensor) -> list[Tensor]:
    parts = [torch.empty_like(tensor) for _ in range(dist.get_world_size())]
    dist.all_gather(parts, tensor.contiguous())
    return parts


def gather(tensor: Tensor, axis: int = 0) -> Tensor:
    """The ranks' tensors joined along `axis`, on which they may differ in length.

    Every rank goes on to compute the same loss, and DDP averages their gradients. So the gradient
    that reaches this rank's own part is multiplied by the number of ranks.
    """
    require_group()
    rank, size = rank_and_size()
    own = tensor.movedim(axis, 0)
    lengths = torch.cat(_from_all_ranks(torch.tensor([len(own)], device=own.device))).tolist()
    padded = own.new_zeros(max(lengths), *own.shape[1:])
    padded[: len(own)] = own.detach()
    parts = [part[:length] for part, length in zip(_from_all_ranks(padded), lengths, strict=True)]
    parts[rank] = own.view_as(own)
    if parts[rank].requires_grad:
        parts[rank].register_hook(lambda gradient: gradient * size)
    return torch.cat(parts).movedim(0, axis)


def shard(tensor: Tensor) -> Tensor:
    """This rank's share of a batch that all ranks hold."""
    rank, size = rank_and_size()
    return tensor if size == 1 else tensor.tensor_split(size)[rank]
