import numpy as np
import pytest

from streamdido import Gaussian, InputError, PersonalDIDORegressor, Quantiles


def test_the_first_measurement_is_enough_to_start():
    model = PersonalDIDORegressor(prior={"z": 0.5})
    assert model.predict_dist_one({"z": 20}) is None
    model.learn_one({"z": Gaussian(20, 1)}, Gaussian(5, 0.2), "A")
    predicted = model.predict_dist_one({"z": Gaussian(24, 2)}, "A")
    assert (predicted.mu, predicted.sigma) == pytest.approx((5.5, 0.2 + 0.5 * 5 / 20))


def test_barycenters_are_weighted_back_from_the_latest_measurement():
    model = PersonalDIDORegressor(half_life=10)
    model.learn_one({}, 4.0, "A", t=0)
    model.learn_one({}, 7.0, "A", t=10)
    assert model.predict_one({}, "A", t=1e6) == pytest.approx((0.5 * 4 + 7) / 1.5)


def test_alpha_is_learned_within_patients_against_the_prior():
    rng, model = np.random.default_rng(0), PersonalDIDORegressor(prior={"z": 0.5}, half_life=5)
    for patient in range(40):
        level = rng.uniform(3, 8)
        for z in rng.normal(1, 0.1, 40):  # between patients the slope has the other sign
            model.learn_one({"z": z * 100 / level}, level * (1 + 0.9 * (z - 1)), patient)
    assert model.coefficients["z"] == pytest.approx(0.9, abs=0.03)


def test_a_new_patient_gets_the_population_and_then_only_their_own_level():
    model = PersonalDIDORegressor()
    model.learn_one({"z": 20}, 3.0, "A")
    model.learn_one({"z": 20}, 9.0, "B")
    assert model.predict_one({"z": 20}, "C") == pytest.approx(6)
    model.learn_one({"z": 20}, 4.0, "C")
    assert model.predict_one({"z": 20}, "C") == pytest.approx(4)


def test_a_measurement_without_predictors_is_paired_with_the_next_ones():
    model = PersonalDIDORegressor(prior={"z": 1})
    model.learn_one({}, Gaussian(5, None), "A")
    assert model.predict_one({"z": 30}, "A") == pytest.approx(5)
    model.learn_one({"z": 30}, None, "A")
    model.learn_one({"z": 99}, None, "A")
    assert model.predict_one({"z": 33}, "A") == pytest.approx(5.5)
    assert np.isnan(model.predict_dist_one({"z": 33}, "A").sigma)


def test_one_absurd_measurement_does_not_take_over_alpha():
    model = PersonalDIDORegressor(prior={"z": 0.5})
    for z, co in [(20, 5), (21, 5.1), (30, 50)]:
        model.learn_one({"z": z}, co, "A")
    assert abs(model.coefficients["z"] - 0.5) < 0.1


def test_takes_free_shapes():
    model = PersonalDIDORegressor(prior={"z": 1})
    model.learn_one({"z": Gaussian(20, 0)}, Gaussian(5, 0), "A")
    assert model.predict_dist_one({"z": Quantiles([20, 20, 32])}, "A").values == pytest.approx(
        [5, 5, 8]
    )


def test_settings_and_times_that_are_no_numbers_are_named():
    with pytest.raises(InputError, match="half_life must be"):
        PersonalDIDORegressor(half_life=None)
    with pytest.raises(InputError, match="t must be a finite number"):
        PersonalDIDORegressor().learn_one({}, 5.0, t="2024-01-01")
