"""Stored trainers of tables, labels and references open, and go on as they did."""

import io
import pickle
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import torch_robot as tr
from tests.released.store_trainers import behaviour, cases, sampled

FILES = {
    path.stem: torch.load(path, weights_only=False)
    for path in sorted(Path(__file__).parent.glob("trainers_*.pt"))
}
STORED = {f"{file}, {name}": FILES[file][name] for file in FILES for name in FILES[file]}
CURRENT = cases()
CASES = {f"{file}, {name}": CURRENT[name] for file in FILES for name in FILES[file]}
CLOSE = {"atol": 1e-5, "rtol": 1e-4, "equal_nan": True}


def opened(name, form, folder):
    if form == "checkpoint":
        (path := folder / "checkpoint.pt").write_bytes(STORED[name]["checkpoint"])
        return tr.gan.load(path, **CASES[name][2]())
    trainer = pickle.loads(STORED[name]["pickle"])
    if form == "pickled again":
        return pickle.loads(pickle.dumps(trainer))
    if form == "pickle as a checkpoint":
        trainer.save(folder / "checkpoint.pt")
        return tr.gan.load(folder / "checkpoint.pt", **CASES[name][2]())
    return trainer


@pytest.mark.parametrize(
    "form", ["checkpoint", "pickle", "pickled again", "pickle as a checkpoint"]
)
@pytest.mark.parametrize("name", STORED)
def test_gives_the_same_samples_and_trains_on_alike(name, form, tmp_path):
    trainer, (data, options, _) = opened(name, form, tmp_path), CASES[name]
    for column, values in (STORED[name]["table"] or {}).items():
        found = trainer.sample_table(40, seed=0)[column].tolist()
        assert found == pytest.approx(values, abs=0.011, nan_ok=True)
    assert_close(behaviour(trainer, data, options), STORED[name]["behaviour"], **CLOSE)


@pytest.mark.parametrize("name", STORED)
def test_a_run_is_resumed(name, tmp_path):
    (path := tmp_path / "checkpoint.pt").write_bytes(STORED[name]["checkpoint"])
    data, options, networks = CASES[name]
    options = options | networks() | {"checkpoint": path, "resume": True, "progress": False}
    samples = tr.gan.fit(data, steps=4, **options).sample(9, seed=0)
    assert_close(samples, STORED[name]["behaviour"]["trained on"], **CLOSE)


@pytest.mark.parametrize("name", STORED)
def test_a_sampler_opens_from_its_pickle_and_its_state_dict(name):
    content, noise, expected = STORED[name]["sampler"]
    assert_close(sampled(sampler := pickle.loads(content), noise), expected, **CLOSE)
    data, options, networks = CASES[name]
    other = tr.gan.fit(data, steps=1, seed=1, progress=False, **options, **networks()).sampler
    other.load_state_dict(sampler.state_dict())
    assert_close(sampled(other, noise), expected, **CLOSE)


def modules_named_in(content):
    class Recording(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(module)
            return super().find_class(module, name)

    named = set()
    Recording(io.BytesIO(content)).load()
    return {module for module in named if module.startswith("torch_robot")}


@pytest.mark.parametrize("name", [*CURRENT, "features"])
def test_a_new_pickle_names_nothing_of_the_data_model(name):
    extra = {"method": "minibatch", "features": torch.nn.Flatten()} if name == "features" else {}
    data, options, networks = CURRENT["table" if extra else name]
    trainer = tr.gan.fit(data, steps=1, progress=False, **options | extra, **networks())
    networks_and_losses = {"gan.networks", "gan.objectives", "gan.minibatch", "gan.trainer"}
    networks_and_losses |= {"nn.critics", "nn.minibatch", "nn.schedule", "transport.options"}
    named = modules_named_in(content := pickle.dumps(trainer))
    assert {module.removeprefix("torch_robot.") for module in named} <= networks_and_losses
    found = behaviour(pickle.loads(content), data, options)
    assert_close(found, behaviour(trainer, data, options), equal_nan=True)
