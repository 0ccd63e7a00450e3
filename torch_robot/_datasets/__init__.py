"""The user's data as the networks see them. A way of training needs only the `Encoder`."""

from torch_robot._datasets.encoder import Encoder, TrainingSet

__all__ = ["Encoder", "TrainingSet"]
