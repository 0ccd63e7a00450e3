"""A robust GAN in a loop of your own: a critic of bounded range, trained through the hinge."""

import math

import torch
from torch import nn

import torch_robot as tr


def network(outputs):
    hidden = [nn.Linear(2, 64), nn.LeakyReLU(0.2), nn.Linear(64, 64), nn.LeakyReLU(0.2)]
    return nn.Sequential(*hidden, nn.Linear(64, outputs))


torch.manual_seed(0)
data = tr.data.toy_line(contamination=0.2)
centre = data.points.median(0).values  # The generator starts amid the bulk of the data.
generator, critic = network(2), tr.nn.BoundedCritic(network(1), lam=0.6)
for_generator = torch.optim.Adam(generator.parameters(), 2e-4, betas=(0.5, 0.9))
for_critic = torch.optim.Adam(critic.parameters(), 2e-3, betas=(0.5, 0.9))
schedule = tr.nn.LambdaSchedule(start=0.6, end=0.3, steps=150)

for step in range(500):
    critic.lam = schedule(step)
    real = data.points[torch.randint(len(data.points), (128,))] - centre
    fake = generator(torch.randn(128, 2))

    for_critic.zero_grad()
    (tr.nn.gradient_penalty(critic, real, fake) - critic.hinge(real, fake.detach())).backward()
    for_critic.step()

    for_generator.zero_grad()
    critic.hinge(real, fake).backward()
    for_generator.step()

samples = generator(torch.randn(1000, 2)) + centre
print(f"W1 to the clean data: {tr.solve(samples, data.clean, lam=math.inf).value.item():.3f}")
