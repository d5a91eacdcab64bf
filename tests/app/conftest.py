import pytest

from minimax_torch._app.reports import figure


@pytest.fixture
def no_picture(monkeypatch):
    monkeypatch.setattr(figure, "draw", lambda *_: b"")
