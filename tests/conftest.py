import os

import pytest
import torch
from hypothesis import settings

from minimax_torch._adversary.examples import ExampleAdversary

os.environ["OMP_NUM_THREADS"] = "1"  # for subprocesses too: the tests' tensors are tiny
torch.set_num_threads(1)
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def seeded_and_in_a_scratch_folder(tmp_path, monkeypatch):
    torch.manual_seed(0)
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def shares(monkeypatch):
    """The share of eps in each step."""
    seen, commit = [], ExampleAdversary.commit

    def noting(self, rows):
        seen.append(self.eps_share)
        commit(self, rows)

    monkeypatch.setattr(ExampleAdversary, "commit", noting)
    return seen
