"""Train a generator on dirty images without a critic, with a pretrained ResNet to sharpen them.

This needs timm, which downloads the weights, and takes a quarter of an hour on a CPU.
"""

import matplotlib.pyplot as plt
import timm
import torch
from torch import nn
from torch.nn import functional

import torch_robot as tr


class FirstStage(nn.Module):
    """The first stage of a ResNet-18: as one vector, and as a coarse map of local features."""

    def __init__(self):
        super().__init__()
        options = {"pretrained": True, "in_chans": 1, "features_only": True, "out_indices": [1]}
        self.net = timm.create_model("resnet18.a1_in1k", **options)
        self.net.to(memory_format=torch.channels_last)  # Convolutions are quicker this way.

    def forward(self, images):
        (maps,) = self.net((images - 0.45) / 0.225)
        return [maps.flatten(1), functional.avg_pool2d(maps, 2, ceil_mode=True)]


def main():
    images = tr.data.fashion_mnist(6000).points  # A tenth as many negatives are added.
    trainer = tr.gan.fit(images, "minibatch", features=FirstStage())
    tr.plot.sample_grid(trainer.sample(64))
    plt.savefig("sharper_images.png")


if __name__ == "__main__":
    main()
