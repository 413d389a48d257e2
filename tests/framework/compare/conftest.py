import pytest


@pytest.fixture(autouse=True)
def without_figure_files(request, monkeypatch):
    """They take seconds for each report, and only one file's tests look at them."""
    if request.path.name != "test_report.py":
        monkeypatch.setattr("rsqp.compare._figures.draw", lambda *_: {})
