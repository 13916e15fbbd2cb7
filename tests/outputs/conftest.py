import pytest

from tests.live.conftest import serve  # noqa: F401


@pytest.fixture
def record():
    """A stored record, with invented values."""
    return {
        "case": "OR-3#1",
        "start": 1_766_199_900.0,
        "end": 1_766_200_200.0,
        "status": "ok",
        "reason": None,
        "mean": 5.12345,
        "sd": 0.25,
        "lower": 4.5,
        "upper": 5.75,
        "observed_mean": 6.875,
        "contributions": {"hr": {"mean": 0.1, "sd": 0.0}},
        "flags": ["simulated"],
        "bed": "OR-3",
        "id": 7,
    }
