"""Each statistic against a value worked out another way."""

import numpy as np
import pandas as pd
import pytest
from sklearn import metrics
from statsmodels.formula.api import ols
from statsmodels.stats.anova import anova_lm

from streamdido import Gaussian
from streamdido.evaluation import statistics
from streamdido.wasserstein import distance, frechet_variance

RNG = np.random.default_rng(0)
OBSERVED, ESTIMATED = RNG.uniform(3, 8, (2, 20, 2))


def test_errors():
    pairs = [[Gaussian(*point) for point in side] for side in (ESTIMATED, OBSERVED)]
    w2 = np.mean([distance(a, b) ** 2 for a, b in zip(*pairs, strict=True)])
    assert statistics.mean_w2_squared(ESTIMATED, OBSERVED) == pytest.approx(w2)
    assert statistics.frechet_r2(ESTIMATED, OBSERVED) == pytest.approx(
        1 - w2 / frechet_variance(pairs[1])
    )
    expected = metrics.root_mean_squared_error(OBSERVED[:, 0], ESTIMATED[:, 0])
    assert statistics.rmse(ESTIMATED[:, 0], OBSERVED[:, 0]) == pytest.approx(expected)


def test_with_boluses_only_the_means_count():
    boluses = OBSERVED * [1, np.nan]
    expected = metrics.r2_score(OBSERVED[:, 0], ESTIMATED[:, 0])
    assert statistics.frechet_r2(ESTIMATED, boluses) == pytest.approx(expected)


def test_limits_of_agreement_come_from_an_analysis_of_variance():
    patients = np.repeat([0, 1, 2], [3, 7, 10])
    differences = np.random.default_rng(1).normal(patients, 0.3)
    table = anova_lm(ols("d ~ C(p)", pd.DataFrame({"d": differences, "p": patients})).fit())
    between, within = table["mean_sq"]
    divisor = (20**2 - (9 + 49 + 100)) / (2 * 20)
    margin = 1.96 * np.sqrt((between - within) / divisor + within)
    bias, measured = differences.mean(), OBSERVED[:, 0]
    assert statistics.bland_altman(measured + differences, measured, patients) == pytest.approx(
        (bias, bias - margin, bias + margin, margin / measured.mean())
    )
    assert margin > 1.96 * differences.std(ddof=1)


def test_one_patient_gets_the_plain_limits():
    agreement = statistics.bland_altman(
        np.array([4.0, 6.0] * 5), np.full(10, 5.0), np.zeros(10, int)
    )
    assert agreement.percentage_error == pytest.approx(1.96 * np.sqrt(10 / 9) / 5)


def test_concordance_leaves_out_small_changes():
    observed = np.array([4, 6] * 5 + [5.1, 9, 4.9])
    estimated = np.array([4.9, 5.2] * 5 + [4.8, 4.9, 7])
    # Of 13 changes from 5 one is small on both sides, and two of the others go the wrong way.
    assert (
        statistics.concordance(*statistics.changes(estimated, observed, np.full(13, 5))) == 10 / 12
    )


def test_repeating_the_last_co_follows_no_trend():
    rising = 2 * 1.2 ** np.arange(12)
    assert statistics.concordance(*statistics.changes(rising[:-1], rising[1:], rising[:-1])) == 0


def test_coverage_and_width():
    lower = np.array([np.nan] + [4.0] * 10)
    observed = np.array([99] + [5] * 8 + [3.9, 6.1])
    assert statistics.coverage_and_width(lower, lower + 2, observed) == (0.8, 2)


def test_too_little_data_gives_no_number():
    few, nine = OBSERVED[:4], OBSERVED[:9, 0]
    assert statistics.rmse(few[:, 0], few[:, 0]) is None
    assert statistics.frechet_r2(few, few) is None
    assert statistics.frechet_r2(ESTIMATED, np.full((20, 2), 0.1)) is None
    assert statistics.bland_altman(nine, nine, np.arange(9)) is None
    assert statistics.concordance(nine, nine) is None
    assert statistics.coverage_and_width(nine, nine, nine) is None
