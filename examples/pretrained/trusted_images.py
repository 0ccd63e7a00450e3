"""Leave turned garments out of a generator, with 300 trusted images and a pretrained ResNet.

A turned garment is no farther from the data than an unusual one is, so a cap on the pixel distance
keeps it. A ResNet's features tell the two apart. This needs timm, which downloads the weights, and
takes a few minutes on a CPU.
"""

import timm
import torch
from torch import nn
from torch.nn import functional

import torch_robot as tr


class ResNetFeatures(nn.Module):
    """The third stage of a ResNet-18, averaged over the image and scaled to unit length."""

    def __init__(self):
        super().__init__()
        options = {"pretrained": True, "features_only": True, "out_indices": [3]}
        self.net = timm.create_model("resnet18.a1_in1k", **options)

    def forward(self, images):
        large = functional.interpolate((images - 0.45) / 0.225, 64, mode="bilinear")
        (maps,) = self.net(large.expand(-1, 3, -1, -1))
        return functional.normalize(maps.mean((2, 3)))


def main():
    images = tr.data.fashion_mnist().points[:20_000]
    turned = torch.arange(len(images)) < 2000
    images[turned] = images[turned].rot90(1, (2, 3))
    trusted = tr.data.fashion_mnist(train=False).points[:300]

    trainer = tr.gan.fit(images, reference=trusted, features=ResNetFeatures())

    left_out = trainer.left_out(images).float()
    print(f"Left out {left_out[turned].mean():.0%} of the turned garments,")
    print(f"and {left_out[~turned].mean():.0%} of the others.")


if __name__ == "__main__":
    main()
