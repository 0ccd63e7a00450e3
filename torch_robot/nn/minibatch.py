"""The loss for training generators: transport between minibatches, without their bias.

If the model is right, a generated piece of a batch and a real one have the same distribution. The
pull of the real piece and the push of the generated one then cancel on average. So every step here
must treat the two alike: they have equal sizes, equal labels, and repeats in the same places.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_robot import _checks, _compat
from torch_robot._devices import no_autocast
from torch_robot.nn import features as networks
from torch_robot.nn import minibatch_checks as checks
from torch_robot.nn import screening
from torch_robot.nn.auto_choice import Batch
from torch_robot.nn.auto_lam import AutoLamModule
from torch_robot.transport.api import transport
from torch_robot.transport.autograd.traced import needs_gradient
from torch_robot.transport.checks import arguments
from torch_robot.transport.cost import build
from torch_robot.transport.cost.products import lengths
from torch_robot.transport.options import Options


class _Pieces(NamedTuple):
    """The row numbers (G, K) of the pieces: G groups, in which each piece has K samples."""

    fake: list[Tensor]  # Two pieces. They index the fake batch followed by the other one.
    real: list[Tensor]  # Two pieces, or one if there is another fake batch.


def _pieces(left_out: Tensor, fakes: int, has_other: bool) -> _Pieces:
    """Cut both batches into pieces.

    The places of the `left_out` (M,) samples are filled by repeating kept ones.
    """
    reals, device, ways = len(left_out), left_out.device, 1 if has_other else 2
    kept_first, kept = left_out.to(torch.uint8).argsort(stable=True), (~left_out).sum()
    size = min(fakes, reals) // ways
    starts = torch.arange(0, max(fakes, reals), ways * size, device=device)[:, None]
    places = starts + ways * (torch.arange(size, device=device) % (kept // ways))
    real = [kept_first[(places + way) % kept] for way in range(ways)]
    if not has_other:
        return _Pieces([places % fakes, (places + 1) % fakes], real)
    rows = real[0] if fakes == reals else places % fakes  # A row keeps its own label.
    return _Pieces([rows, rows + fakes], real)


def _by_position(values: Tensor, is_map: bool) -> Tensor:
    """Arrange `values` as clouds (P, N, C).

    A map (N, C, ...) gives one for each position, and anything else a single one.
    """
    if is_map and values.ndim > 2:
        return values.flatten(2).permute(2, 0, 1)
    return values.reshape(1, len(values), -1)


def _gathered(clouds: Tensor, pieces: list[Tensor]) -> list[Tensor]:
    """Gather each piece (P, G, K, C) from `clouds` (P, N, C).

    This has a quicker backward pass than indexing.
    """
    rows = torch.stack(pieces)
    return list(clouds.index_select(1, rows.flatten()).unflatten(1, rows.shape).unbind(1))


def _radii(clouds: list[Tensor], norm: int) -> Tensor:
    """The distances of all the points in the pieces (P, G, K, C) from their common mean."""
    pooled = torch.cat([cloud.detach() for cloud in clouds], 2)
    return lengths(pooled - pooled.mean(2, keepdim=True), norm)


def _classes(labels: Tensor) -> Tensor:
    """For each row (M,), the first row that has the same labels."""
    rows = labels.reshape(len(labels), -1)
    return (rows[:, None] == rows).all(2).to(torch.uint8).argmax(1)


def _binary_codes(classes: Tensor) -> Tensor:
    """Give the classes codes (M, log M) that are at least one apart.

    One-hot codes would need the number of classes, and so a read from the device.
    """
    digits = torch.arange(len(classes).bit_length(), device=classes.device)
    return (classes[:, None] >> digits) & 1


class MinibatchRobustLoss(AutoLamModule):
    """The loss for training a generator on minibatches of data that have outliers.

    It leaves out the outliers of the real batch, and splits both batches into halves. With W the
    exact Wasserstein distance,

        loss = (W(fake1, real2) + W(fake2, real1) - W(fake1, fake2) - W(real1, real2)) / 2

    The distance between two batches alone is least for a model that is too narrow. Here the third
    term cancels that bias: at any batch size and in any dimension, the mean value and the mean
    gradient are zero when the model equals the clean data. So a single value may be negative.

    A real sample is an outlier if it lies beyond `2 * lam` from the centre of its batch, well
    outside the bulk of that batch, and no generated sample nearby is matched to it. Up to about 30%
    of the data may be outliers. The four distances have no cap, so a model learns however far from
    the data it starts.

    Args:
        lam: Half the Euclidean distance beyond which a real sample may be left out. It can be set
            between steps, and `inf` keeps every sample. Default: `"auto"`, which chooses it from
            the first real batch in training, logs it, and keeps it in a buffer. In a process group,
            all ranks must make that call.
        features: A network from samples to a tensor (N, K), a map (N, C, H, W), or a list of those.
            The loss is then the mean of the term above and one for each of them, scaled to the
            spread of the samples. Each position of a map is compared on its own. A module runs in
            eval mode, and its weights get no gradient and stay out of the state dict. Default:
            None.
        repulsion: The weight of the last two terms. Under one, samples are more typical and less
            varied. Default: 1.
        cost: The distance within W. `"manhattan"` is slower, and gives cleaner images. Default:
            `"euclidean"`.
        momentum: With `"auto"`, each training call moves `lam` by this share of the way to its own
            batch's choice, so that it follows learnt features. Default: None, which keeps `lam`,
            and warns if the scale of the data changes.
        backend: `"numba"` solves on the CPU, and `"triton"` on the GPU. Default: `"auto"`.
        validate: Check for NaN, which synchronises a GPU. Without it, and with a number for `lam`,
            `backend="triton"` never synchronises, and can be captured in a CUDA graph. Default:
            True.

    Attributes:
        rejected: The share of the last real batch that was left out, as a tensor, or None.

    Shape:
        fake: (N, ...). real: (M, ...), with N and M at least 4. Output: a scalar.

    Example:
        >>> loss = MinibatchRobustLoss()
        >>> generator, real = torch.nn.Linear(3, 2), torch.randn(64, 2)
        >>> real[:8] += 50
        >>> loss(generator(torch.randn(64, 3)), real).backward()
        >>> loss.rejected.item()
        0.125
    """

    features: networks.Network | None
    rejected: Tensor | None = None

    def __init__(
        self,
        lam: float | Tensor | str = "auto",
        *,
        features: networks.Network | None = None,
        repulsion: float = 1.0,
        cost: str = "euclidean",
        momentum: float | None = None,
        backend: str = "auto",
        validate: bool = True,
    ) -> None:
        super().__init__(lam, momentum)
        self.features, self.repulsion, self.cost = features, repulsion, cost
        self.backend, self.validate = backend, validate

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "features":  # It bypasses the registry of submodules.
            self.__dict__[name] = None if value is None else networks.frozen(value)
        else:
            super().__setattr__(name, checks.checked_setting(name, value))

    def _energy(self, clouds: list[Tensor], labels: Tensor | None) -> Tensor:
        """The mean of the loss over the pieces (P, G, K, C): two fake, and one or two real."""
        if labels is not None and not labels.is_floating_point():
            # With classes this far apart, no optimal plan moves mass between them.
            labels = labels * (2 * _radii(clouds, checks.NORMS[self.cost]).amax())
        if labels is not None:
            labels = labels.to(clouds[0].dtype).expand(len(clouds[0]), -1, -1, -1)
            clouds = [torch.cat([cloud, labels], 3) for cloud in clouds]
        x1, x2, *y = clouds
        left, right = [x1, x2, x1, *y[:-1]], [y[-1], y[0], x2, *y[1:]]
        sources, targets = (torch.stack(side).flatten(0, 2) for side in (left, right))
        terms = arguments.Terms(math.inf)
        problem, _ = build.from_points(sources, targets, terms, None, None, self.cost, 1, False)
        options = Options(backend=self.backend, validate=self.validate)
        distances = transport(problem, True, options).value.view(len(left), -1).mean(1)
        return (distances[:2].sum() - self.repulsion * distances[2:].sum()) / 2

    def _views(self, generated: Tensor, real: Tensor, pieces: _Pieces) -> list[list[Tensor]]:
        """The pieces (P, G, K, C) of the samples, and then of each feature, rescaled to match."""

        def cut(fake: Tensor, real: Tensor, is_map: bool) -> list[Tensor]:
            fake, real = (_by_position(side.to(generated.dtype), is_map) for side in (fake, real))
            return _gathered(fake, pieces.fake) + _gathered(real, pieces.real)

        views, norm = [cut(generated, real, is_map=False)], checks.NORMS[self.cost]
        if self.features is None:
            return views
        spread = _radii(views[0], norm).mean()
        found = (networks.evaluate(self.features, side) for side in (generated, real))
        for of_fake, of_real in zip(*found, strict=True):
            if generated.requires_grad and torch.is_grad_enabled() and not of_fake.requires_grad:
                raise ValueError("features passes no gradient. Remove its no_grad or detach.")
            own = _radii(clouds := cut(of_fake, of_real, is_map=True), norm).mean()
            if self.validate and not _compat.is_stand_in(own) and not math.isfinite(own):
                raise ValueError("features gave NaN or infinite values. Check its input's range.")
            factor = (spread / own).where(own > 0, 0)
            views.append([factor * cloud for cloud in clouds])
        return views

    def forward(self, fake: Any, real: Any, *, other: Any = None, labels: Any = None) -> Tensor:
        """Compute the loss between generated samples and real ones, in this order.

        Args:
            fake: The generated batch, whose samples must be independent.
            real: The batch of data, in random order.
            other: A second generated batch like `fake`, from noise of its own. No batch is split
                then, so any size will do, and the loss is
                `(W(fake, real) + W(other, real) - W(fake, other)) / 2`. Its mean gradient is zero
                for the right model, but its value is not. Default: None.
            labels: For a conditional model, the labels (M,) or (M, K) of `real`, for which both
                `fake` and `other` were generated row by row. Integers are classes, within which
                samples are matched and outliers are judged. Floats are joined to the samples as
                more coordinates. Default: None.

        Raises:
            ValueError: If a batch is too small, or has a value that is not finite.
        """
        batches = checks.checked_batches(fake, real, other)
        fake, real = batches["fake"], batches["real"]
        labels = None if labels is None else checks.checked_labels(labels, batches)
        tracing = _compat.is_stand_in(fake) or _compat.is_stand_in(real)
        if self.validate and not tracing:
            checks.refuse_non_finite(batches if labels is None else batches | {"labels": labels})
        if not tracing and real.requires_grad and not fake.requires_grad:
            _checks.warn(
                "real needs a gradient and fake does not, so they look swapped. The order is "
                "loss(fake, real), and only real has its outliers left out."
            )
        x, y = (side.detach().reshape(len(side), -1) for side in (fake, real))

        def data() -> Batch:
            has_graph = any([needs_gradient(batch, tracing) for batch in batches.values()])
            trains = torch.is_grad_enabled() and (has_graph or _compat.is_transformed())
            return Batch("real", y[None], None, "euclidean", 1.0, True, trains, trains)

        cap, classes = 2 * self._lam_for(data), None if labels is None else _classes(labels)
        cap = cap.detach().to(real) if isinstance(cap, Tensor) else cap
        with no_autocast(real.device):
            left_out = screening.outliers(y, x, classes, cap, self.backend, self.validate)
        if not _compat.is_transformed() and not _compat.is_exporting():
            self.rejected = left_out.to(real.dtype).mean()
        pieces = _pieces(left_out, len(fake), other is not None)
        if labels is not None and classes is not None:
            joined = labels if labels.is_floating_point() else _binary_codes(classes)
            labels = joined.reshape(len(real), -1)[pieces.real[0]]
        generated = fake if other is None else torch.cat([fake, batches["other"]])
        views = self._views(generated, real, pieces)
        return torch.stack([self._energy(clouds, labels) for clouds in views]).mean()
