"""What each of two gloo ranks runs. A single process runs the same for comparison."""

import os
import sys
from pathlib import Path

import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

import torch_robot as tr
from tests.gan import small
from tests.reference import gradients
from torch_robot.transport import route


def loss_and_gradients(rank, size, weighted):
    torch.manual_seed(0)
    model, lam = small.net(2, 2), torch.nn.Parameter(torch.tensor(0.8))
    x, y, a = torch.randn(9, 2), torch.randn(6, 2), torch.rand(9)
    a = torch.cat([a[:5].softmax(0), a[5:].softmax(0)])
    loss = tr.RobustWassersteinLoss(lam, distributed=size > 1)
    if size > 1:  # The ranks hold five and four points.
        x, y, a = (tensor.tensor_split(2)[rank] for tensor in (x, y, a))
    wrapped = DistributedDataParallel(model) if size > 1 else model
    value = loss(wrapped(x), y, a=a * size / 2 if weighted else None)
    value.backward()
    return value.detach(), lam.grad, [parameter.grad for parameter in model.parameters()]


def shared_work(rank, size):
    """For each path, the value and the gradient; and apart from those, the costs that were made."""
    torch.manual_seed(0)
    x, y, counts, results = torch.randn(601, 12).double(), torch.randn(500, 12).double(), [], []
    x, y = (points.repeat(1, 4) * (torch.arange(48) < 13) for points in (x, y))
    mine, theirs = (points.tensor_split(size)[rank] for points in (x, y))

    def counted(u, v):
        counts[-1] += len(u) * len(v)
        return torch.cdist(u, v)

    large = {"fetched_pairs": 9999, "thin_side": 0, "thin_ratio": 0, "callable_pairs": 0}
    sinkhorn = {"solver": "sinkhorn", "eps": 0.3, "tol": 1e-9}
    for dim, limits, options in (
        (12, {}, {"cost": counted}),
        (12, large, {"cost": counted}),
        (12, {"stored_bytes": 0, "callable_pairs": 0}, {"cost": counted, **sinkhorn}),
        (12, {}, {}),
        (12, large, {"gap": 0, "backend": "torch"}),
        (2, large, {}),
        (48, large | {"bounded_from": 0}, {"gap": 0}),
        (2, {}, sinkhorn | {"debias": True}),
        (2, {}, sinkhorn | {"rho": (1.0, 3.0)}),
        (12, {}, {"unbalanced": True}),
        (12, {}, {"lam": None, "mass": 0.7}),
    ):
        counts.append(0)
        loss = tr.RobustWassersteinLoss(**{"lam": 1.8} | options, distributed=size > 1)
        with route.overridden(**limits):
            value, slope = gradients(lambda x: loss(x, theirs[:, :dim].numpy()), mine[:, :dim])  # noqa: B023
        results.append((value, slope[:9] / size if rank == 0 else None))
    return results, counts[:3]


def automatic_lam(rank, distributed):
    """The second rank's data are three times as wide."""
    torch.manual_seed(0)
    loss = tr.RobustWassersteinLoss("auto", distributed=distributed)
    loss(torch.randn(20, 2, requires_grad=True), (1 + 2 * rank) * torch.randn(30, 2))
    return loss.lam


def minibatch_under_ddp(rank):
    """The lam and the gradient of a model that holds the loss, after rank 0 validated alone."""
    torch.manual_seed(0)
    loss = tr.nn.MinibatchRobustLoss(features=small.net(2, 3))
    model, noise = torch.nn.ModuleList([small.net(2, 2), loss]), torch.randn(2, 20, 2)[rank]
    model.forward = lambda real: loss(model[0](noise), real)
    wrapped, real = DistributedDataParallel(model), (1 + 2 * rank) * torch.randn(30, 2)
    if rank == 0:
        with torch.no_grad():
            model(99 * real)
    for _ in range(2):  # A parameter left without a gradient breaks the second pass.
        wrapped(real).backward()
    return loss.lam, model[0][0].weight.grad


def penalty_gradients(rank, size):
    torch.manual_seed(0)
    critic, x = small.net(), torch.randn(8, 2).tensor_split(size)[rank]
    wrapped = DistributedDataParallel(critic) if size > 1 else critic
    for _ in range(2):  # A parameter left without a gradient breaks the second pass.
        tr.nn.gradient_penalty(wrapped, x, x, two_sided=True).backward()
    return [parameter.grad for parameter in critic.parameters()]


def training(method, folder, size):
    def make(init):
        # Plain gradient descent, because Adam would hide gradients of the wrong size.
        torch.manual_seed(init)
        generator, objective = small.net(3, 2), small.OBJECTIVES[method]()
        generating = [*generator.parameters(), *objective.generator_parameters()]
        options = {"generator_optimizer": torch.optim.SGD(generating, 0.05, 0.5)}
        if critics := objective.critic_parameters():
            options["critic_optimizer"] = torch.optim.SGD(critics, 0.05)
        return tr.gan.Trainer(generator, objective, 3, batch_size=16, **options)

    path = folder / f"{method}-{size}.pt"
    make(0).train(small.DATA, 3, checkpoint=path, progress=False)
    return small.outcome(make(1).load(path).train(small.DATA, 6, progress=False))


def everything(folder, rank=0, size=1):
    results = {method: training(method, folder, size) for method in small.OBJECTIVES}
    results["loss"] = [loss_and_gradients(rank, size, weighted) for weighted in (False, True)]
    return results | {"penalty": penalty_gradients(rank, size)}


if __name__ == "__main__":
    from torch_robot.cli import main

    folder, rank = Path(sys.argv[1]), int(os.environ["RANK"])
    dist.init_process_group("gloo")
    torch.save(everything(folder, rank, 2), folder / f"rank-{rank}.pt")
    torch.save(shared_work(rank, 2), folder / f"work-{rank}.pt")
    torch.save([automatic_lam(rank, shared) for shared in (False, True)], folder / f"lam-{rank}.pt")
    torch.save(minibatch_under_ddp(rank), folder / f"minibatch-{rank}.pt")
    sys.exit(main(["train", "--steps", "4", "--device", "cpu", "--out", str(folder / "cli")]))
