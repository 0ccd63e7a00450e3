import importlib.util
import re
import subprocess
import sys
import time

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_robot as tr
from tests.gan.test_categories import people
from tests.optional import Image, pd
from torch_robot.cli import main
from torch_robot.cli.checkup import report, steps, trials
from torch_robot.data import fashion
from torch_robot.transport.entropic.backends.plain import Plain


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_demo(capsys):
    assert main(["demo", "--steps", "200"]) == 0
    plain, robust = map(float, re.findall(r"W1 to clean data: (\S+)", capsys.readouterr().out))
    assert robust < 0.07 < 0.4 < plain
    assert Image.open("demo-toy.png").format == "PNG"


@pytest.mark.skipif(not fashion._DEBIAN_FOLDER.exists(), reason="needs dataset-fashion-mnist")
def test_image_demo_without_matplotlib(monkeypatch):
    find = importlib.util.find_spec
    monkeypatch.setattr(
        importlib.util, "find_spec", lambda n, *a: None if n == "matplotlib" else find(n, *a)
    )
    assert main(["demo", "--data", "fashion-mnist", "--steps", "2", "--out", "new/grids.png"]) == 0
    assert np.asarray(Image.open("new/grids.png")).shape == (240, 480)


def test_train_and_sample_an_array(capsys):
    np.save("data.npy", 500 + np.random.default_rng(0).normal(size=(40, 3)))
    train = ["train", "--data", "data.npy", "--steps", "3", "--out", "run"]
    assert main(train) == 0
    assert "Chose lam=" in capsys.readouterr().out
    assert main(train) == 1
    assert "Add --resume" in capsys.readouterr().err
    assert main(["sample", "run", "-n", "7"]) == 0
    np.testing.assert_allclose(np.load("samples.npy"), np.full((7, 3), 500.0), atol=3)
    assert Image.open("run/samples.png").mode == "RGB"


def test_a_table_and_a_mistyped_folder(capsys):
    np.savetxt("data.csv", np.random.default_rng(0).normal(size=(40, 3)), delimiter=";")
    assert main(["train", "--data", "data.csv", "--steps", "2", "--out", "rnu", "--resume"]) == 0
    printed = capsys.readouterr().out
    assert "Read 40 samples of shape (3,)" in printed
    assert "no checkpoint at rnu/checkpoint.pt to resume from" in printed


def test_image_folder(tmp_path, capsys):
    (folder := tmp_path / "pictures" / "inner").mkdir(parents=True)
    Image.new("L", (12, 30), 51).save(folder / "a.PNG")
    Image.new("RGB", (8, 8), (255, 0, 0)).save(folder / "b.bmp")
    Image.new("RGBA", (10, 10), (0, 0, 0, 0)).save(folder / "c.png")
    Image.fromarray(np.full((10, 10), 257 * 102, np.uint16)).save(folder / "d.png")
    Image.new("L", (40, 10), 204).save(folder / "e.JPG")
    (folder / "cut.png").write_bytes((folder / "a.PNG").read_bytes()[:45])
    (folder / "notes.txt").write_text("not an image")
    colours = torch.tensor([[0.2] * 3, [1, 0, 0], [1] * 3, [0.4] * 3, [0.8] * 3])
    assert_close(tr.data.load("pictures"), colours[..., None, None].expand(5, 3, 10, 10))
    assert main(["train", "--data", "pictures", "--image-size", "6", "--steps", "2"]) == 0
    assert "Skipped 2 files" in capsys.readouterr().out
    assert main(["sample", "runs/train/checkpoint.pt", "-n", "4"]) == 0
    assert Image.open("samples.png").size == (16, 16)


@pytest.mark.parametrize("end", ["kill", "terminate"])
def test_resumes_after_a_kill(tmp_path, end):
    train = [
        "train",
        "--method",
        "wgan",
        "--steps",
        "60",
        "--device",
        "cpu",
        "--checkpoint-every",
        "2" if end == "kill" else "500",
    ]
    with subprocess.Popen(
        [sys.executable, "-m", "torch_robot", *train], stderr=subprocess.DEVNULL
    ) as process:
        while not (tmp_path / "runs/train/checkpoint.pt").exists() and process.poll() is None:
            time.sleep(0.01)
        time.sleep(0.05)
        getattr(process, end)()
    assert process.returncode < 0
    assert (end == "terminate") < tr.gan.load("runs/train/checkpoint.pt").step < 60
    assert main([*train[:3], *train[5:], "--resume"]) == main([*train[:-2], "--out", "whole"]) == 0
    resumed, whole = (tr.gan.load(f"{name}/checkpoint.pt") for name in ("runs/train", "whole"))
    assert torch.equal(resumed.sample(9, seed=0), whole.sample(9, seed=0))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("train --data missing.npy", "missing.npy does not exist"),
        ("train --data notes.txt", "not an .npy file"),
        ("train --data .", "no image that can be read"),
        ("train --negatives 5", "--negatives is for --data fashion-mnist"),
        ("train --lam -1", "lam must be positive"),
        ("demo --device cuda:99", "device='cuda:99' is not available"),
        ("sample notes.txt", "damaged or is not a checkpoint"),
    ],
)
def test_errors(tmp_path, capsys, arguments, message):
    (tmp_path / "notes.txt").write_text("hello")
    assert main(arguments.split()) == 1
    assert message in capsys.readouterr().err


def test_check(capsys, monkeypatch, device):
    monkeypatch.setattr(steps, "STEPS", [steps.Step("tiny", (9, 2))])
    monkeypatch.setattr(report, "_USERS_LIMITS", ())
    assert main(["check", "--device", str(device)]) == 0
    printed = capsys.readouterr().out
    assert printed.count(" ok, error") >= 13
    assert re.search(r"tiny, 9 x 2 +\d", printed)

    def nearly_right(self, v, beta):
        return right(self, v, 1.02 * beta)

    right = Plain.logsumexp
    monkeypatch.setattr(Plain, "logsumexp", nearly_right)
    monkeypatch.setattr(trials, "TRIALS", [t for t in trials.TRIALS if t.backend == "torch"])
    monkeypatch.setattr(trials, "MATCHES", {})
    assert main(["check", "--device", str(device)]) == 1
    assert re.search("1 of [23] checks failed", capsys.readouterr().out)


def test_a_real_table_from_file_to_file(capsys):
    table = people(300).assign(note=["a"] * 299 + [None])
    table.loc[[7, 200], "wage"] *= 100
    table.loc[3, "wage"] = None
    table.to_parquet("people.parquet")
    train = ["train", "--data", "people.parquet", "--steps", "60", "--out", "run"]
    assert main(train) == 1
    assert "--missing drop" in capsys.readouterr().err
    assert main([*train, "--columns", "id,job,wage,children,union", "--missing", "drop"]) == 0
    assert "'id' (an identifier)" in capsys.readouterr().out
    left_out = pd.read_csv("run/left_out.csv")
    assert {7, 200} <= set(left_out.row)
    assert left_out.wage.tolist() == table.wage[left_out.row].tolist()
    assert main(["sample", "run", "-n", "200", "--out", "rows.csv"]) == 0
    assert set(pd.read_csv("rows.csv").job) == {"clerk", "'=cook", "pilot"}
    rows = tr.data.read_table("rows.csv")
    expected = tr.gan.load("run/checkpoint.pt").sample_table(200, seed=0)
    assert rows.equals(expected.astype({"children": "int64"}))


def test_a_reference_folder_and_the_names_of_what_was_left_out(tmp_path):
    random = np.random.default_rng(0)
    for folder, count, mode in (("photos", 100, "L"), ("trusted", 40, "RGB")):
        (tmp_path / folder).mkdir()
        for k in range(count):
            blank = folder == "photos" and k < 10
            pixels = random.integers(100, 200, (6, 6), dtype=np.uint8) * (not blank)
            Image.fromarray(pixels).convert(mode).save(f"{folder}/{k:02}.png")
    options = ["--reference", "trusted", "--method", "wgan", "--steps", "2", "--out", "run"]
    assert main(["train", "--data", "photos", *options]) == 0
    names = set(pd.read_csv("run/left_out.csv").file)
    assert {f"{k:02}.png" for k in range(10)} <= names
    assert len(names) < 30
    assert Image.open("run/left_out.png").format == "PNG"


@pytest.mark.slow
def test_compile_builds_every_kernel_for_single_precision():
    script = """if True:
        import gc
        from torch_robot.cli import main
        assert main(["compile", "--dtype", "float32"]) == 0
        jitted = [f for f in gc.get_objects() if type(f).__name__ == "CPUDispatcher"]
        kernels = [f for f in jitted if f.targetoptions.get("nogil")]
        assert len(kernels) > 40
        assert not (missed := [f.__name__ for f in kernels if not f.signatures]), missed
    """
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "compiled solvers are in" in done.stdout


def test_compile_refuses_a_cache_that_it_cannot_write(tmp_path, monkeypatch, capsys):
    (tmp_path / "file").touch()
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "file"))
    assert main(["compile"]) == 1
    assert "Set NUMBA_CACHE_DIR" in capsys.readouterr().err


def test_a_table_with_gaps_and_every_guess_overridden(tmp_path, capsys):
    table = people(200)[["job", "wage", "children", "hired"]]
    table.loc[:39, "wage"], table.loc[30:49, "job"], table.loc[45, "wage"] = None, None, 1e6
    table.to_csv("data.csv", index=False, header=False)
    train = ["train", "--data", "data.csv", "--steps", "100", "--no-header"]
    train += ["--kinds", "2=category", "3=skip"]
    assert main(train) == 1
    assert "--missing keep" in capsys.readouterr().err
    assert main([*train, "--missing", "keep"]) == 0
    assert '45,"",1000000.0' in (tmp_path / "runs/train/left_out.csv").read_text()
    assert main(["sample", "runs/train", "-n", "2000", "--out", "new.csv"]) == 0
    rates = tr.data.read_table("new.csv", missing="keep", header=True).isna().mean().tolist()
    assert rates == pytest.approx([0.1, 0.2, 0], abs=0.03)


def test_images_of_a_given_height_and_width(tmp_path):
    (tmp_path / "strips").mkdir()
    for k in range(24):
        Image.new("L", (44, 4), 10 * k).save(f"strips/{k}.png")
    assert (
        main(
            [
                "train",
                "--data",
                "strips",
                "--reference",
                "strips",
                "--image-size",
                "4",
                "22",
                "--steps",
                "1",
            ]
        )
        == 0
    )
    assert tr.gan.load("runs/train/checkpoint.pt").sample(1).shape == (1, 1, 4, 22)


def test_a_bare_resume_keeps_the_flags_of_the_run():
    flags = ["--method", "wgan", "--seed", "5", "--precision", "bfloat16"]
    assert (
        main(["train", *flags, "--steps", "2"]) == main(["train", "--resume", "--steps", "4"]) == 0
    )
    assert main(["train", *flags, "--steps", "4", "--out", "whole"]) == 0
    resumed, whole = (tr.gan.load(f"{name}/checkpoint.pt") for name in ("runs/train", "whole"))
    assert torch.equal(resumed.sample(9, seed=0), whole.sample(9, seed=0))
