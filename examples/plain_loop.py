"""Fit a generator to contaminated data with the robust loss, in a loop of your own."""

import math

import torch
from torch import nn

import torch_robot as tr

torch.manual_seed(0)
data = tr.data.toy_line(contamination=0.2)
generator = nn.Sequential(nn.Linear(2, 64), nn.ReLU(), nn.Linear(64, 2))
optimizer = torch.optim.Adam(generator.parameters(), 3e-3, betas=(0.5, 0.9))

loss = tr.nn.MinibatchRobustLoss()  # The first batch of data sets the cap.

for _ in range(300):
    real = data.points[torch.randint(len(data.points), (256,))]
    optimizer.zero_grad()
    loss(generator(torch.randn(256, 2)), real).backward()
    optimizer.step()

distance = tr.solve(generator(torch.randn(1000, 2)), data.clean, lam=math.inf).value.item()
print(f"With lam={loss.lam:.2f}, the share rejected in the last step: {loss.rejected:.2f}")
print(f"W1 to the clean data: {distance:.3f}")
