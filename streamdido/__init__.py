"""Online distribution-in-distribution-out regression, from vital signs to cardiac output.

Research software, not a medical device. The public interface is the names here, and those of
`streamdido.wasserstein` and `streamdido.plots`; every other module may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from streamdido.errors import InputError, InputWarning
    from streamdido.ingest.options import ReadOptions
    from streamdido.ingest.simulated import simulate
    from streamdido.offline.api import read_windows, replay
    from streamdido.offline.datasets import WindowDataset, iter_windows
    from streamdido.pipeline.settings import load_pipeline
    from streamdido.regression.adapters import FlattenDistributions, PredictDistribution
    from streamdido.regression.dido import DIDORegressor
    from streamdido.regression.kalman.estimator import KalmanDIDORegressor
    from streamdido.regression.metrics import WassersteinMSE, WassersteinR2
    from streamdido.regression.personal import PersonalDIDORegressor
    from streamdido.wasserstein.distributions import Gaussian, Quantiles

__all__ = [
    "DIDORegressor",
    "FlattenDistributions",
    "Gaussian",
    "InputError",
    "InputWarning",
    "KalmanDIDORegressor",
    "PersonalDIDORegressor",
    "PredictDistribution",
    "Quantiles",
    "ReadOptions",
    "WassersteinMSE",
    "WassersteinR2",
    "WindowDataset",
    "iter_windows",
    "load_pipeline",
    "read_windows",
    "replay",
    "simulate",
]

# Imported on first use: river's metrics alone take over a second, which `--help` should not pay.
_HOMES = {
    "errors": ("InputError", "InputWarning"),
    "ingest.options": ("ReadOptions",),
    "ingest.simulated": ("simulate",),
    "offline.api": ("read_windows", "replay"),
    "offline.datasets": ("WindowDataset", "iter_windows"),
    "pipeline.settings": ("load_pipeline",),
    "regression.adapters": ("FlattenDistributions", "PredictDistribution"),
    "regression.dido": ("DIDORegressor",),
    "regression.kalman.estimator": ("KalmanDIDORegressor",),
    "regression.metrics": ("WassersteinMSE", "WassersteinR2"),
    "regression.personal": ("PersonalDIDORegressor",),
    "wasserstein.distributions": ("Gaussian", "Quantiles"),
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(import_module(f"{__name__}.{home}"), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
