import numpy as np
import pytest

from pisrl_torch.verdict.statistics import pareto_front, student_interval, window_means


def test_the_interval_of_many_runs_is_the_normal_one():
    samples = np.random.default_rng(1).normal(5, 2, 400)
    mean, low, high = student_interval(samples)
    half = 1.96 * samples.std() / 20
    assert mean == pytest.approx(samples.mean())
    assert (mean - low, high - mean) == pytest.approx((half, half), rel=0.1)


def test_runs_that_stopped_are_left_out_and_one_run_has_no_interval():
    nan = np.nan
    mean, low, high = student_interval([[1, 2, 7, nan], [1, 4, nan, nan], [1, nan, nan, nan]])
    np.testing.assert_allclose(mean, [1, 3, 7, nan])
    np.testing.assert_allclose(low, [1, 3 - 12.7062, nan, nan], rtol=1e-5)
    np.testing.assert_allclose(high, [1, 3 + 12.7062, nan, nan], rtol=1e-5)


@pytest.mark.parametrize("runs", [2, 4])
def test_the_interval_of_few_runs_keeps_its_coverage(runs):
    _, low, high = student_interval(np.random.default_rng(0).normal(size=(runs, 5000)))
    assert np.mean((low < 0) & (high > 0)) == pytest.approx(0.95, abs=0.01)


def test_no_runs_have_no_mean():
    assert np.isnan(student_interval([])).all()


def test_windows_average_only_the_episodes_played():
    centres, means = window_means(np.array([[1, 3, 5, 7, 9], [2, 4, 6, np.nan, np.nan]]), 2)
    assert centres.tolist() == [0.5, 2.5, 4]
    np.testing.assert_allclose(means, [[2, 6, 9], [3, 6, np.nan]])


def test_the_front_keeps_ties_and_drops_beaten_and_unknown_points():
    front = pareto_front([0, 0, 2, 2, 3, 5, 0], [1, 0, 4, 4, 4, 9, np.nan])
    assert front.tolist() == [True, False, True, True, False, True, False]
