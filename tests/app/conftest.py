import pytest

from minimax_torch._app import report


@pytest.fixture
def no_picture(monkeypatch):
    monkeypatch.setattr(report, "draw", lambda *_: b"")
