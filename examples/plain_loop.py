"""Fit a generator to contaminated data with the robust loss, in a loop of your own."""

import math

import torch
from torch import nn

import torch_robot as tr

torch.manual_seed(0)
data = tr.data.toy_line(contamination=0.2)
generator = nn.Sequential(nn.Linear(2, 64), nn.ReLU(), nn.Linear(64, 2))
optimizer = torch.optim.Adam(generator.parameters(), 3e-3, betas=(0.5, 0.9))

# Beyond the cap there is no gradient, so it starts wide enough to reach the bulk of the data.
loss = tr.RobustWassersteinLoss(lam=1.2)
schedule = tr.nn.LambdaSchedule(start=1.2, end=0.3, steps=100)

for step in range(300):
    loss.lam = schedule(step)
    real = data.points[torch.randint(len(data.points), (256,))]
    optimizer.zero_grad()
    loss(generator(torch.randn(256, 2)), real).backward()
    optimizer.step()

distance = tr.solve(generator(torch.randn(1000, 2)), data.clean, lam=math.inf).value.item()
print(f"W1 to the clean data: {distance:.3f}")
