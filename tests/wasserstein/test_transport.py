"""The paper's theorems, against maps composed from scipy's distribution functions."""

import functools
import operator

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

from streamdido import DIDORegressor, Gaussian, InputError, Quantiles
from streamdido.wasserstein import TransportMap, barycenter, distance, residual_map
from tests.support import features, learn, random_windows

gaussians = st.builds(Gaussian, st.floats(-5, 5), st.floats(1, 2))
shapes = st.lists(st.floats(0.1, 0.4), min_size=8, max_size=8).map(np.cumsum).map(Quantiles)
maps = st.builds(TransportMap, gaussians, gaussians) | st.builds(TransportMap, shapes, shapes)
scalars = st.floats(-3, 3)
BASE = Gaussian(4, 40)  # wide, so that every sum below is a valid distribution


def by_definition(source, target):
    return lambda x: norm(target.mu, target.sigma).ppf(norm(source.mu, source.sigma).cdf(x))


def parallel_by_definition(function, source, base):
    to_source = by_definition(base, source)
    return lambda x: function(to_source(x)) - to_source(x) + x


def pushed_by_definition(function, start):
    centre = function(start.mu)
    return Gaussian(centre, function(start.mu + start.sigma) - centre)


@given(gaussians, gaussians, gaussians)
def test_maps_and_parallel_transport_follow_their_definitions(source, target, base):
    ours, defined = TransportMap(source, target), by_definition(source, target)
    x = source.mu + np.array([-2, 0, 1.5])
    assert ours(x) == pytest.approx(defined(x), abs=1e-8)
    assert distance(ours.push_forward(source), target) < 1e-9
    x = base.mu + np.array([-2, 0, 1.5])
    expected = parallel_by_definition(defined, source, base)(x)
    assert ours.parallel_transport(base)(x) == pytest.approx(expected, abs=1e-8)


@given(shapes, shapes)
def test_a_free_shape_map_takes_quantile_to_quantile(source, target):
    ours = TransportMap(source, target)
    assert ours(source.values) == pytest.approx(target.values)
    assert ours.inverse()(target.values) == pytest.approx(source.values)


def test_pushing_another_distribution_agrees_with_pushing_its_samples():
    stretch = TransportMap(Gaussian(0, 1), Gaussian(3, 2))
    samples = np.random.default_rng(0).exponential(size=500)
    pushed = stretch.push_forward(Quantiles.from_samples(samples))
    assert distance(pushed, Quantiles.from_samples(3 + 2 * samples)) < 1e-9
    assert stretch.push_forward(Gaussian(1, 3)) == Gaussian(5, 6)


@given(st.lists(st.tuples(scalars, maps), min_size=2, max_size=4), st.randoms())
def test_addition_commutes(terms, random):
    def total(terms):
        added = functools.reduce(operator.add, (scalar * one for scalar, one in terms))
        return added.parallel_transport(BASE).target

    assert distance(total(terms), total(random.sample(terms, len(terms)))) < 1e-9


@given(maps, scalars)
def test_a_scalar_is_whole_steps_and_a_fraction_in_its_direction(one, scalar):
    step = one if scalar >= 0 else one.inverse()
    whole, fraction = divmod(abs(scalar), 1)
    reached = (fraction * step).parallel_transport(BASE).target
    for _ in range(int(whole)):
        reached = step.parallel_transport(reached).push_forward(reached)
    assert distance(reached, (scalar * one).parallel_transport(BASE).target) < 1e-9


@pytest.mark.parametrize("seed", range(5))
def test_composing_the_maps_by_definition_gives_the_regressors_prediction(seed):
    x, y = random_windows(np.random.default_rng(seed), 41, 3)
    model, new = learn(DIDORegressor(), x[1:], y[1:]), features(x[0])
    reached = start = barycenter(Gaussian(*point) for point in y[1:])
    total = TransportMap(start, start)
    for j, alpha in model.coefficients.items():
        centre = barycenter(Gaussian(*point) for point in x[1:, j])
        full = by_definition(centre, new[j])

        def scaled(v, alpha=alpha, full=full):
            return v + alpha * (full(v) - v)

        reached = pushed_by_definition(parallel_by_definition(scaled, centre, reached), reached)
        total = np.float64(alpha) * TransportMap(centre, new[j]) + total
    assert distance(reached, model.predict_dist_one(new)) < 1e-8
    assert distance(total.push_forward(start), reached) < 1e-8


def test_the_residual_map_pushes_the_prediction_onto_the_observation():
    residual = residual_map(Gaussian(5, 0.2), Gaussian(5.5, 0.6))
    assert residual([5, 5.2]) == pytest.approx([5.5, 6.1])


def test_no_function_spreads_a_point_mass():
    with pytest.raises(InputError, match="point mass"):
        TransportMap(Gaussian(0, 0), Gaussian(0, 1))(0)


def test_a_reversing_map_treats_its_source_like_any_other_distribution():
    reversing = -3 * TransportMap(Gaussian(0, 1), Gaussian(0, 2))
    assert reversing.push_forward(Gaussian(0, 1)) == Gaussian(0, 2)
    assert reversing.push_forward(Gaussian(0, 1.001)).sigma == pytest.approx(2.002)
    assert reversing.push_forward(3.0) == Gaussian(-6, 0)
