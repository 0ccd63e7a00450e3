"""Stores models that hold `RobustWassersteinLoss("auto")`. It was run at commit d86fbfd."""

import pickle
from pathlib import Path

import torch

import torch_robot as tr

if __name__ == "__main__":
    torch.manual_seed(0)
    x, y, stored = torch.randn(2, 16, 3, requires_grad=True), torch.randn(2, 16, 3), {}
    for name in ("unchosen", "chosen", "compiled", "number", "tensor"):
        model = torch.nn.ModuleDict({"loss": tr.RobustWassersteinLoss("auto")})
        if name == "compiled":
            torch.compile(model.loss, backend="aot_eager")(x, y)
        elif name != "unchosen":
            model.loss(x, y)
        if name in ("number", "tensor"):
            model.loss.lam = 0.7 if name == "number" else torch.tensor([0.6, 0.9])
        stored[name] = pickle.dumps(model), model.state_dict(), model.loss(2 * x, 3 * y).detach()
    torch.save((x.detach(), y, stored), Path(__file__).with_name("auto_losses_3.pt"))
