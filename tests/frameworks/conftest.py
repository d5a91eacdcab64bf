import pytest


@pytest.fixture
def fresh_accelerator(monkeypatch):
    accelerate = pytest.importorskip("accelerate")
    monkeypatch.setattr("gc.collect", lambda *_: 0)  # accelerate's calls outlast a tiny run
    yield
    accelerate.state.AcceleratorState._reset_state(True)
    accelerate.state.GradientState._reset_state()
