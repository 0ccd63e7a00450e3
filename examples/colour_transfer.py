"""Give one photograph the colours of another, a tenth of which is covered by a banner.

The photographs come with scikit-learn. They are by danielbuechele and vultilion, under CC BY 2.0.
"""

import math

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_sample_image

import torch_robot as tr


def some_pixels(image, n=1000):
    return image.flatten(0, 1)[torch.randperm(image[..., 0].numel())[:n]]


def recoloured(image, source, target, **terms):
    # Without each photograph's overall colour, it is the banner that is far from everything.
    result = tr.solve(source - source.mean(0), target - target.mean(0), p=2, **terms)
    shifts = result.barycentric_map(target, kept=True) - source
    kept = shifts.isfinite().all(1)
    # Each pixel moves as the sampled colours near it do.
    near = torch.cdist(image.flatten(0, 1), source[kept]).topk(8, largest=False).indices
    return (image + shifts[kept][near].mean(1).view_as(image)).clamp(0, 1)


torch.manual_seed(0)
image, palette = (
    torch.tensor(load_sample_image(name)[::3, ::3]) / 255 for name in ("flower.jpg", "china.jpg")
)
banner = torch.tensor([1.0, 0, 1])
palette[: len(palette) // 10] = banner
source, target = some_pixels(image), some_pixels(palette)
pictures = {"photograph": image, "colours": palette}
for name, terms in {"plain": {"lam": math.inf}, "robust": {"mass": 0.85}}.items():
    pictures[name] = recoloured(image, source, target, **terms)
    stained = ((pictures[name] - banner).norm(dim=2) < 0.5).float().mean()
    print(f"Share of pixels in the banner's colour, {name}: {stained:.3f}")

_, axes = plt.subplots(1, 4, figsize=(11, 2.2), layout="tight")
for ax, (name, picture) in zip(axes, pictures.items(), strict=True):
    ax.imshow(picture.numpy())
    ax.set(title=name, xticks=[], yticks=[])
plt.savefig("colour_transfer.png", dpi=80)
