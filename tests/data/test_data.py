import gzip
import math

import pytest
import scipy.stats
import torch
from torch.testing import assert_close

import torch_robot as tr
from torch_robot import _random
from torch_robot.data import fashion


def test_toy_line():
    state = torch.get_rng_state()
    data = tr.data.toy_line(50, contamination=0.2, shift=3)
    assert_close(data.points[:, 1] - data.points[:, 0], torch.tensor([1.0] * 40 + [4.0] * 10))
    assert len(data.clean) == 40
    assert torch.equal(torch.get_rng_state(), state)
    assert torch.equal(tr.data.toy_line(50).points, data.points)
    assert not torch.equal(tr.data.toy_line(50, seed=1).points, data.points)


def test_lognormal_sums_have_the_right_means():
    data = tr.data.lognormal_sums(20_000, contamination=0.5, shift=1)
    assert data.clean.mean() == pytest.approx(10 * math.exp(0.5), rel=0.02)
    assert data.points[data.is_outlier].mean() == pytest.approx(10 * math.exp(1.5), rel=0.02)


@pytest.mark.parametrize(("alpha", "beta"), [(0.5, 0), (1, 0), (1, 0.7), (1.1, -0.5), (2, 0)])
def test_stable_noise_follows_scipys_law(alpha, beta):
    draws = _random.stable_noise(40_000, alpha, beta, torch.empty(0))
    for place in (-2.0, 0.3, 3.0):
        expected = scipy.stats.levy_stable.cdf(place, alpha, beta)
        assert (draws < place).float().mean() == pytest.approx(expected, abs=0.01)


def test_regression_sets():
    data = tr.data.linear_regression(5000, shift=4)
    residual = data.targets - data.points[:, 0] - 1
    assert residual[~data.is_outlier].std() == pytest.approx(1, abs=0.05)
    assert residual[data.is_outlier].mean() == pytest.approx(9, abs=0.4)
    source, target = tr.data.domain_shift()
    assert source.is_outlier.sum() == 20
    assert (target.targets - (target.points[:, 0] / 2 - 1).sin()).std() < 0.12


def write_idx(folder, compress):
    folder.mkdir(parents=True, exist_ok=True)
    images = bytes([0, 0, 8, 3, 0, 0, 0, 2, 0, 0, 0, 1, 0, 0, 0, 1, 0, 51])
    labels = bytes([0, 0, 8, 1, 0, 0, 0, 2, 7, 9])
    for name, content in {"images-idx3": images, "labels-idx1": labels}.items():
        path = folder / f"train-{name}-ubyte{'.gz' * compress}"
        path.write_bytes(gzip.compress(content) if compress else content)


@pytest.mark.parametrize("compress", [False, True])
@pytest.mark.parametrize("inner", [".", "FashionMNIST/raw"])
def test_fashion_mnist_from_a_folder(tmp_path, compress, inner):
    write_idx(tmp_path / inner, compress)
    data = tr.data.fashion_mnist(2, root=tmp_path)
    pairs = sorted(zip(data.points.flatten().tolist(), data.targets.tolist(), strict=True))
    assert pairs == [(0, 7), (pytest.approx(0.2), 9), (pytest.approx(0.8), 9), (1, 7)]
    assert data.is_outlier.tolist() == [False, False, True, True]


@pytest.mark.parametrize("compress", [False, True])
def test_a_truncated_file_is_named(tmp_path, compress):
    write_idx(tmp_path, compress)
    path = next(tmp_path.glob("*images*"))
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(ValueError, match=r"train-images.*damaged"):
        tr.data.fashion_mnist(root=tmp_path)


def test_missing_files_are_downloaded_on_request(tmp_path, monkeypatch):
    with pytest.raises(FileNotFoundError, match="download=True"):
        tr.data.fashion_mnist(root=tmp_path, download=False)
    monkeypatch.setattr(
        "torchvision.datasets.FashionMNIST",
        lambda root, download: write_idx(root / "FashionMNIST" / "raw", False),
    )
    assert len(tr.data.fashion_mnist(root=tmp_path).points) == 2


@pytest.mark.skipif(not fashion._DEBIAN_FOLDER.exists(), reason="needs dataset-fashion-mnist")
def test_debians_copy_is_found():
    data = tr.data.fashion_mnist(100, train=False, download=False)
    assert data.points.shape == (10_100, 1, 28, 28)
    assert data.targets[:10_000].bincount().tolist() == [1000] * 10
    assert data.clean.mean() < 0.35 < 0.65 < data.points[data.is_outlier].mean()
