"""The benchmarks that must run from a fresh checkout, in small forms."""

import ast
import configparser
import gzip
import importlib
import json
import re
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from rigs import ROOT, assert_same
from torch import nn

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
SCRIPTS = sorted((ROOT / "benchmarks").glob("*.py"))
# The packages whose modules have another name.
MODULES = {
    "cooper-optim": "cooper",
    "cyipopt-wheels": "cyipopt",
    "pillow": "PIL",
    "PyYAML": "yaml",
    "scikit-learn": "sklearn",
}


@pytest.fixture
def script(monkeypatch):
    """Return a function that imports a script, with these arguments on its command line."""

    def script(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        return importlib.import_module(name)

    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    monkeypatch.setenv("ZOO", "networks")
    yield script
    torch.set_flush_denormal(False)
    for path in SCRIPTS:
        sys.modules.pop(path.stem, None)


def test_the_extra_installs_all_that_the_scripts_import():
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    listed = setup["options"]["install_requires"] + setup["options.extras_require"]["benchmarks"]
    known = {MODULES.get(name, name) for name in re.findall(r"^[\w-]+", listed, re.M)}
    known |= {"minimax_torch", *sys.stdlib_module_names, *(path.stem for path in SCRIPTS)}
    for path in SCRIPTS:
        nodes = list(ast.walk(ast.parse(path.read_text())))
        names = [alias.name for n in nodes if isinstance(n, ast.Import) for alias in n.names]
        names += [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
        assert {name.partition(".")[0] for name in names} - known == set(), path


def test_the_small_form_of_the_gpu_benchmark(script, monkeypatch, capsys):
    for split in ("train", "test"):
        for name, colour in {"blue": (0, 0, 250), "red": (250, 0, 0)}.items():
            Path(split, name).mkdir(parents=True)
            for number in range(4):
                Image.new("RGB", (8, 8), colour).save(f"{split}/{name}/{number}.jpg")
    monkeypatch.setenv("CIFAR10_JPEG", ".")
    script("gpu", "--small", "--device", "cpu", "--out", "results").main()
    rows = [json.loads(line) for line in Path("results/gpu.jsonl").read_text().splitlines()]
    found = {row["method"]: row for row in rows}
    assert {row["card"] for row in rows} == {"cpu"}
    assert [found[name]["epochs"] for name in ("recipe", "pgd10", "n_fgsm")] == [4, 4, 6]
    assert found["ours"]["robust"] == found["apgd"]["robust"] == found["recipe"]["robust"] > 0
    assert "| cpu | PGD-10 | 4.0 |" in capsys.readouterr().out


@pytest.mark.parametrize("slowness", [0.2, 1, 10])
def test_the_gpu_benchmark_plans_within_its_time(script, slowness):
    def pass_seconds(count):
        return slowness * (0.003 + 3e-5 * count)

    gpu = script("gpu")
    epochs, attacked, _ = gpu.plan(350, 40 * slowness, pass_seconds, gpu.FULL)
    assert 230 < epochs * 40 * slowness + gpu.ATTACK_PASSES * pass_seconds(attacked) < 350
    with pytest.raises(SystemExit, match="too slow"):
        gpu.plan(1, 40 * slowness, pass_seconds, gpu.FULL)


def test_the_zoo_is_trained_and_loaded(script, monkeypatch):
    labels = np.arange(16, dtype=np.uint8) % 2
    images = np.zeros((16, 2, 392), np.uint8)
    images[np.arange(16), labels] = 255  # the upper or the lower half is white
    for split in ("train", "t10k"):
        Path(f"{split}-images-idx3-ubyte.gz").write_bytes(gzip.compress(bytes(16) + images.data))
        Path(f"{split}-labels-idx1-ubyte.gz").write_bytes(gzip.compress(bytes(8) + labels.data))
    monkeypatch.setenv("FASHION_MNIST", ".")
    zoo = script("zoo")
    with pytest.raises(SystemExit, match="make_zoo"):
        zoo.entries()
    script("make_zoo", "--epochs", "25").main()
    assert len(zoo.entries()) == 11
    for name in zoo.entries():
        model, inputs, targets, *_ = zoo.load(name)
        assert model(inputs).argmax(1).tolist() == targets.tolist() == labels.tolist(), name


def test_a_published_network_keeps_its_outputs(script):
    convolutions = nn.Conv2d(3, 2, 4, 2, 1), nn.ReLU(), nn.Conv2d(2, 2, 4, 2, 1), nn.ReLU()
    network = nn.Sequential(*convolutions, nn.Flatten(), nn.Linear(8, 10))
    root, images = Path("complete_verifier"), torch.randint(256, (3, 8, 8, 3)) / 255
    for folder in ("models/sdp", "datasets/sdp/cifar"):
        (root / folder).mkdir(parents=True)
    torch.save(network.state_dict(), root / "models/sdp/cifar_cnn_a_mix.model")
    np.save(root / "datasets/sdp/cifar/X_sdp.npy", images.numpy())
    np.save(root / "datasets/sdp/cifar/y_sdp.npy", np.arange(3))
    script("make_zoo").convert("cifar_mix", Path())
    model, inputs, *_ = script("zoo").load("cifar_mix")
    scaled = (255 * images - torch.tensor([125.3, 123, 113.9])) / torch.tensor([63, 62.1, 66.7])
    assert_same(model(inputs), network(scaled.permute(0, 3, 1, 2)), tol=1e-5)
