"""No test or example may reach the real dataset or the user's cache."""

import gc
import os

import pytest

os.environ["MPLBACKEND"] = "Agg"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """The imported modules would otherwise be walked by every full garbage collection."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


@pytest.fixture(autouse=True)
def _offline(monkeypatch, tmp_path):
    monkeypatch.setenv("STREAMDIDO_VITALDB_URL", "http://127.0.0.1:9")
    monkeypatch.setenv("STREAMDIDO_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.delenv("STREAMDIDO_TOKEN", raising=False)
    monkeypatch.delenv("STREAMDIDO_READ_TOKEN", raising=False)
    monkeypatch.setattr("streamdido.progress._QUIET_SECONDS", 600.0)  # a slow machine adds no lines
