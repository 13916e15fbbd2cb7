"""Bridges between distributions and the parts of river that expect numbers."""

import math
from typing import Any

from river import base

from streamdido.regression.dido import DIDORegressor
from streamdido.regression.inputs import Features
from streamdido.wasserstein.distributions import Distribution, Quantiles, as_distribution


class FlattenDistributions(base.Transformer):
    """Turn each distribution into plain features, for any ordinary river model.

    A Gaussian gives `<name>_mean` and `<name>_sd`, and Quantiles add `<name>_q0`, `<name>_q1`...
    Other values pass through, and what is missing is left out.

    >>> from streamdido import Gaussian
    >>> FlattenDistributions().transform_one({"hr": Gaussian(72, 3), "age": 60})
    {'hr_mean': 72.0, 'hr_sd': 3.0, 'age': 60}
    """

    def transform_one(self, x: Features) -> dict[Any, Any]:
        flat: dict[Any, Any] = {}
        for name, value in x.items():
            if not hasattr(value, "sigma"):
                flat[name] = value
            elif distribution := as_distribution(value):
                flat[f"{name}_mean"] = distribution.mu
                flat[f"{name}_sd"] = distribution.sigma
                if isinstance(distribution, Quantiles):
                    quantiles = distribution.values.tolist()
                    flat.update({f"{name}_q{k}": q for k, q in enumerate(quantiles)})
        return {
            name: value
            for name, value in flat.items()
            if value is not None and not (isinstance(value, float) and math.isnan(value))
        }


class PredictDistribution(base.Regressor):
    """Make `predict_one` return the whole distribution, the only method river's evaluation calls.

    Parameters
    ----------
    regressor
        A DIDO regressor, or a pipeline that ends in one.
    """

    def __init__(self, regressor: Any) -> None:
        self.regressor = regressor

    def learn_one(self, x: Features, y: Any, **context: Any) -> None:
        self.regressor.learn_one(x, y, **context)

    def predict_one(self, x: Features, **context: Any) -> Distribution | None:  # type: ignore[override]
        prediction: Distribution | None = self.regressor.predict_one(x, with_dist=True, **context)
        return prediction

    @classmethod
    def _unit_test_params(cls) -> Any:
        yield {"regressor": DIDORegressor()}


class SubjectInFeatures(base.Regressor):
    """Take `subject` and `t` out of `x`, for river's ensembles and model selection.

    Those hand their models nothing but `x` and `y`.

    Parameters
    ----------
    regressor
        A DIDO regressor, or a pipeline that ends in one.
    """

    def __init__(self, regressor: Any) -> None:
        self.regressor = regressor

    def learn_one(self, x: Features, y: Any) -> None:
        features, context = _split_context(x)
        self.regressor.learn_one(features, y, **context)

    def predict_one(self, x: Features, with_dist: bool = False) -> Any:
        features, context = _split_context(x)
        return self.regressor.predict_one(features, with_dist=with_dist, **context)

    @classmethod
    def _unit_test_params(cls) -> Any:
        yield {"regressor": DIDORegressor()}


def _split_context(x: Features) -> tuple[Features, dict[str, Any]]:
    features = dict(x)
    return features, {name: features.pop(name) for name in ("subject", "t") if name in features}
