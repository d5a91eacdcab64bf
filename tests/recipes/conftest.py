import runpy
import sys

import pytest
from rigs import ROOT


@pytest.fixture
def run(monkeypatch):
    def run(name, options):
        monkeypatch.setattr(sys, "argv", [name, *options.split()])
        return runpy.run_path(str(ROOT / "recipes" / f"{name}.py"), run_name="__main__")

    return run
