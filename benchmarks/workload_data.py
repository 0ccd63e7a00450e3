"""Generated inputs that are shaped like those of real applications, for `workloads.py`."""

import numpy as np
import torch
from problems import seeded
from torch.nn.functional import normalize


def _corners(centres, sizes):
    return centres - sizes / 2, centres + sizes / 2


def _overlaps(first, second):
    """The intersection over union of every two boxes, each given by its two corners."""
    low, high = np.maximum(first[0][:, None], second[0]), np.minimum(first[1][:, None], second[1])
    shared = np.maximum(high - low, 0).prod(2)
    areas = [(box[1] - box[0]).prod(1) for box in (first, second)]
    return shared / (areas[0][:, None] + areas[1] - shared)


def tracking(n, m, seed=0):
    """One less the overlap between n tracked people in a video frame, and m detections of them."""
    random = np.random.default_rng(seed)
    centres, sizes = random.random((n, 2)) * [1920, 1080], random.uniform(30, 70, (n, 1)) * [1, 2.6]
    seen = random.permutation(n)[:m]
    detected = _corners(centres[seen] + random.normal(0, 5, (m, 2)), sizes[seen])
    return 1 - _overlaps(_corners(centres, sizes), detected)


def detections(batch, queries, seed=0):
    """DETR's costs (batch, queries, most objects), padded with inf, and each image's objects.

    As in COCO, an image has seven objects on average, and a few have many more.
    """
    random = np.random.default_rng(seed)
    counts = random.geometric(1 / 7, batch)
    costs = np.full((batch, queries, counts.max()), np.inf, np.float32)
    for own, count in zip(costs, counts, strict=True):
        guesses, objects = (
            random.random((size, 4)) * [1, 1, 0.4, 0.4] for size in (queries, count)
        )
        overlap = _overlaps(*(_corners(boxes[:, :2], boxes[:, 2:]) for boxes in (guesses, objects)))
        distance = abs(guesses[:, None] - objects).sum(2)
        own[:, :count] = 5 * distance - 2 * overlap - random.random((queries, count))
    return torch.from_numpy(costs), counts.tolist()


def bags(count, fewest, most, dim=384, seed=0):
    """Padded embeddings (count, most, dim) and word frequencies, for the Word Mover's Distance."""
    generator = seeded(seed)
    lengths = torch.randint(fewest, most + 1, (count, 1), generator=generator)
    words = torch.randint(1, 4, (count, most), generator=generator) * (torch.arange(most) < lengths)
    embeddings = normalize(torch.randn(count, most, dim, generator=generator), dim=2)
    return embeddings, words / words.sum(1, keepdim=True)


def histograms(count, side, seed=0):
    """Smooth histograms with empty bins on a square grid, and the squared distances of the bins."""
    random = np.random.default_rng(seed)
    grid = np.stack(np.mgrid[:side, :side], 2).reshape(-1, 2) / side
    peaks = random.uniform(0.2, 0.8, (count, 4, 1, 2))
    heights = np.exp(-((grid - peaks) ** 2).sum(3) / 0.15**2).sum(1)
    heights[heights < 0.05] = 0
    return heights / heights.sum(1, keepdims=True), ((grid[:, None] - grid) ** 2).sum(2)


def cells(n, dim=30, seed=0):
    """Two samples of twelve cell types in other proportions. The second has a batch effect too."""
    random = np.random.default_rng(seed)
    spreads = 6 / np.arange(1, dim + 1) ** 0.8
    centres = 1.5 * spreads * random.normal(size=(12, dim))
    axes = 0.25 * spreads * random.normal(size=(12, 3, dim))
    proportions, effect = (
        random.dirichlet(np.full(12, 3), 2),
        0.15 * spreads * random.normal(size=dim),
    )

    def sample(shares):
        kind = random.choice(12, n, p=shares)
        within = np.einsum("ni,nid->nd", random.normal(size=(n, 3)), axes[kind])
        return centres[kind] + within + 0.8 * random.normal(size=(n, dim))

    first, second = map(sample, proportions)
    return torch.tensor(first).float(), torch.tensor(second + effect).float()


def _legs(width, depth, top):
    places = [(i * width, (top - 0.45) / 2, j * depth) for i in (-1, 1) for j in (-1, 1)]
    return [(place, (0.02, (top + 0.45) / 2, 0.02)) for place in places]


# Each is a list of boxes, by their centres and their half sides, within the unit cube of ShapeNet.
CHAIR = [
    ((0, 0, 0), (0.25, 0.02, 0.25)),
    ((0, 0.2, -0.25), (0.25, 0.2, 0.02)),
    *_legs(0.25, 0.25, 0),
]
TABLE = [((0, 0.2, 0), (0.43, 0.02, 0.25)), *_legs(0.35, 0.22, 0.2)]


def on_surface(boxes, n, generator):
    centres, halves = (torch.tensor(part).float() for part in zip(*boxes, strict=True))
    areas = (halves.prod(1, keepdim=True) / halves).flatten()
    face = torch.multinomial(areas, n, replacement=True, generator=generator)
    inside = 2 * torch.rand(n, 3, generator=generator) - 1
    inside[torch.arange(n), face % 3] = inside[torch.arange(n), face % 3].sign()
    return centres[face // 3] + inside * halves[face // 3]


def training_phases(n, seed=0):
    """A chair, and what a point-cloud decoder puts out on its way to it."""
    generator = seeded(seed)

    def noise(spread, *shape):
        return spread * torch.randn(*shape, 3, generator=generator)

    coarse = on_surface(CHAIR, n // 16, generator) + noise(0.02, n // 16)
    return on_surface(CHAIR, n, generator), {
        "collapsed": 0.05 + noise(1e-3, n),
        "a blob": noise(0.05, n),
        "16 clumps": (noise(0.05, 16, 1) + noise(3e-3, 16, n // 16)).flatten(0, 1),
        "a coarse chair": (coarse[:, None] + noise(1e-3, n // 16, 16)).flatten(0, 1),
        "a table": on_surface(TABLE, n, generator) + noise(0.02, n),
        "nearly right": on_surface(CHAIR, n, generator) + noise(0.005, n),
    }
