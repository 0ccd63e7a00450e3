import logging
import math
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from torch.testing import assert_close

import torch_robot as tr
from tests.gan.small import DATA, outcome
from torch_robot.gan.steering import Steering

QUIET = {"progress": False, "device": "cpu"}
RELEASED = Path(__file__).with_name("checkpoint_v1.pt")


@pytest.mark.parametrize(
    ("method", "steps"), [("primal", 200), ("rwgan-1", 400), ("rwgan-matched", 400)]
)
def test_leaves_the_outliers_out(device, method, steps):
    trained = tr.gan.fit(
        tr.data.toy_line().points, method, steps=steps, progress=False, device=device
    )
    clean = tr.data.toy_line(contamination=0, seed=1).points
    assert tr.solve(trained.sample(1000).cpu(), clean, math.inf).value < 0.1
    assert sum(trained.history["rejected"][-50:]) / 50 == pytest.approx(0.2, abs=0.04)


def test_annealing_leads_the_generator_to_data_beyond_the_cap():
    ring = torch.nn.functional.normalize(torch.randn(300, 2))
    samples = tr.gan.fit(ring, "primal", 0.1, steps=100, batch_size=64, **QUIET).sample(200, seed=0)
    assert samples.norm(dim=1).median() > 0.8


def test_a_longer_run_has_the_same_schedule():
    usual, long = (
        tr.gan.fit(DATA, "primal", 0.1, steps=steps, callbacks=[lambda _: True], **QUIET).schedule
        for steps in (1000, 50_000)
    )
    assert usual(0) > usual(299) == long(299) > long(300) == 0.1


def test_a_default_lam_is_steered_and_a_given_one_is_not(tmp_path):
    data = torch.randn(200, 6, 6)
    options = {"steps": 45, "batch_size": 16, "checkpoint": tmp_path / "run.pt", **QUIET}
    tr.gan.fit(data, callbacks=[lambda run: run.step == 23], **options)
    history = tr.gan.fit(data, resume=True, **options).history
    assert history == tr.gan.fit(data, **options | {"checkpoint": None}).history
    excess = sum(history["rejected"][20:40]) - 20 * 0.15
    assert history["lam"][-1] == pytest.approx(history["lam"][20] * math.exp(0.05 * excess))
    assert history["lam"][-1] < 0.8 * tr.select_lambda(data, batch_size=16)
    given = tr.gan.fit(data, lam=9, steps=21, batch_size=16, **QUIET)
    assert given.history["lam"] == pytest.approx([9] * 21)


def test_learnt_weights_are_steered_to_drop_no_more_than_the_outliers():
    data, options = torch.randn(200, 6, 6), {"steps": 45, "batch_size": 16, **QUIET}
    history = tr.gan.fit(data, "rwgan-2", contamination=0.2, **options).history
    excess = sum(history["rejected"][20:40]) - 20 * 0.2
    assert history["lam"][-1] == pytest.approx(history["lam"][20] * math.exp(0.05 * excess))


@pytest.mark.parametrize(("columns", "rejected"), [(12, 0), (40, 0.1)])
def test_a_wide_table_is_screened_and_no_table_is_steered(columns, rejected):
    data = torch.randn(200, columns)
    data[:20] += 4
    history = tr.gan.fit(data, steps=40, batch_size=200, **QUIET).history
    assert history["lam"][-1] == pytest.approx(tr.select_lambda(data, batch_size=200))
    assert history["rejected"][0] == pytest.approx(rejected, abs=0.04)


def test_samples_of_a_flat_table_stay_in_its_plane(tmp_path):
    plane, options = torch.linalg.qr(torch.randn(40, 2))[0].T, {"checkpoint": tmp_path / "run.pt"}
    tr.gan.fit(DATA.repeat(2, 1) @ plane, steps=3, **options, **QUIET)
    trained = tr.gan.fit(DATA.repeat(2, 1) @ plane, steps=5, resume=True, **options, **QUIET)
    samples = trained.sample(50, seed=0)
    assert_close(samples @ plane.T @ plane, samples, atol=1e-4, rtol=0)
    assert samples.std(0).max() > 1e-4


@pytest.mark.parametrize("method", tr.gan.METHODS)
def test_units_and_offset_do_not_matter(method):
    def samples(scale, offset):
        lam = 0.4 * scale if method in ("rwgan-1", "rwgan-2", "primal", "rwgan-matched") else None
        trained = tr.gan.fit(DATA.double() * scale + offset, method, lam, steps=3, **QUIET)
        return (trained.sample(20, seed=0) - offset) / scale

    assert_close(samples(1e-4, 1e3), samples(1, 0), atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("shape", "networks"),
    [((), None), ((7,), None), ((5, 6), None), ((5, 6), "conv"), ((3, 19, 9), "conv")],
)
def test_shapes_and_loading(tmp_path, shape, networks):
    data, path = torch.randint(100, 200, (30, *shape), dtype=torch.uint8), tmp_path / "run.pt"
    trained = tr.gan.fit(data, steps=2, batch_size=8, networks=networks, checkpoint=path, **QUIET)
    samples = trained.sample(4, seed=0)
    assert samples.shape == (4, *shape)
    assert 100 <= samples.min() <= samples.max() <= 200
    assert_close(outcome(tr.gan.load(path)), outcome(trained), rtol=0, atol=0)


def test_resume(tmp_path):
    options = {"steps": 8, "checkpoint": tmp_path / "run.pt", **QUIET}
    tr.gan.fit(DATA, callbacks=[lambda run: run.step == 3], **options)
    with pytest.raises(FileExistsError):
        tr.gan.fit(DATA, **options)
    with pytest.raises(tr.gan.CheckpointError, match="method='rwgan-1', and this one has 'wgan'"):
        tr.gan.fit(DATA, "wgan", resume=True, **options)
    for other in (2 * DATA, DATA + 0.05):
        with pytest.raises(tr.gan.CheckpointError, match="same data"):
            tr.gan.fit(other, resume=True, **options)
    resumed = tr.gan.fit(DATA, resume=True, **options | {"steps": None})
    assert_close(outcome(resumed), outcome(tr.gan.fit(DATA, steps=8, **QUIET)), rtol=0, atol=0)


def test_a_released_checkpoint_opens_and_trains_on():
    trained = tr.gan.load(RELEASED)
    assert_close(
        trained.sample(2, seed=0),
        torch.tensor([[0.51304, 1.67032], [0.52395, 1.51731]]),
        atol=1e-4,
        rtol=0,
    )
    assert trained.train(DATA, 6, progress=False).step == 6


def test_says_which_lam_it_chose(caplog):
    with caplog.at_level(logging.INFO, "torch_robot"):
        trained = tr.gan.fit(DATA, "primal", steps=3, batch_size=20, **QUIET)
    chosen = tr.select_lambda(DATA, batch_size=20)
    assert f"lam={chosen:.4g}" in caplog.text
    assert trained.history["lam"][-1] == pytest.approx(chosen)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"method": "rwgan"}, "method must be one of"),
        ({"method": "wgan", "lam": 1}, "lam has no meaning"),
        ({"lam": 1, "contamination": 0.1}, "contamination has no effect"),
        ({"networks": "conv"}, "networks must be one of 'mlp'"),
        ({"resume": True}, "needs checkpoint"),
        ({"data": torch.ones(9, 2)}, "data is constant"),
        ({"data": DATA[:2]}, "data has too few points"),
        ({"data": DATA / 0}, "data has NaN or infinite"),
    ],
)
def test_errors(change, message):
    with pytest.raises(ValueError, match=message):
        tr.gan.fit(**{"data": DATA, **change})


def test_a_released_run_resumes_as_its_own_version_would(tmp_path):
    (path := tmp_path / "run.pt").write_bytes(RELEASED.read_bytes())

    trained = tr.gan.fit(DATA, steps=8, checkpoint=path, resume=True, **QUIET)
    assert_close(
        trained.sample(2, seed=0),
        torch.tensor([[0.46967, 1.70766], [0.47554, 1.50477]]),
        atol=1e-4,
        rtol=0,
    )
    assert_close(outcome(tr.gan.load(path)), outcome(trained), rtol=0, atol=0)


def test_a_stored_checkpoint_of_version_2_opens():
    trained = tr.gan.load(RELEASED.with_name("checkpoint_v2.pt"))
    assert_close(
        trained.sample(1, seed=0)[0, :3],
        torch.tensor([-0.26673, -0.02595, -0.48245]),
        atol=1e-4,
        rtol=0,
    )


def test_steering_stops_at_its_floor():
    run = SimpleNamespace(history={"lam": [], "rejected": []})
    steering = Steering(tr.nn.LambdaSchedule(2, 2, 0), 0.15, run)
    for step in range(2000):  # Nothing is ever rejected, so lam keeps falling.
        run.history["lam"].append(steering(step))
        run.history["rejected"].append(0)
    assert run.history["lam"][-1] == 2 / 16


@pytest.mark.parametrize(
    "settings",
    [{"method": "wgan"}, {"seed": 5}, {"precision": "bfloat16"}, {"precision": "float16"}],
)
def test_a_bare_resume_takes_the_settings_of_the_run(tmp_path, settings):
    path = {"checkpoint": tmp_path / "run.pt"}
    tr.gan.fit(DATA, steps=6, callbacks=[lambda run: run.step == 3], **settings, **path, **QUIET)
    loaded = tr.gan.load(path["checkpoint"]).train(DATA, 6, progress=False)
    whole = tr.gan.fit(DATA, steps=6, **settings, **QUIET)
    for model in (loaded, tr.gan.fit(DATA, resume=True, **path, **QUIET)):
        assert_close(outcome(model), outcome(whole), rtol=0, atol=0)


@pytest.mark.parametrize("offset", [0, 1e7, 1e9])
def test_a_reference_drops_the_same_rows_at_any_offset(offset):
    data, reference, new = (torch.randn(n, 2, dtype=torch.float64) for n in (500, 200, 20))
    data[:50], new = 0.3 * data[:50] + 5, 0.3 * new
    options = {"reference": reference + offset, "contamination": 0.1, "steps": 1, **QUIET}
    model = tr.gan.fit(data + offset, "wgan", **options)
    assert model.left_out(data + offset)[:50].all()
    assert model.left_out(data + offset).sum() == 75
    assert model.left_out(new + 5 + offset).all()
    assert not model.left_out(new + offset).any()


def test_a_refused_resume_leaves_the_networks_alone(tmp_path):
    options = {"checkpoint": tmp_path / "run.pt", "resume": True, "steps": 2, **QUIET}
    tr.gan.fit(DATA, generator=torch.nn.Linear(3, 2), **options)
    before = (generator := torch.nn.Linear(3, 2)).weight.detach().clone()
    with pytest.raises(tr.gan.CheckpointError, match="same data"):
        tr.gan.fit(2 * DATA, generator=generator, **options)
    assert torch.equal(generator.weight, before)
