import pytest

from o3dsp_torch import PyramidFilter
from o3dsp_torch.benchmarks import accuracy


@pytest.fixture(scope="module")
def trials():
    return [trial for _, trial in accuracy.random_trials(seed=5, count=6)]


@pytest.fixture(scope="module")
def rival(trials):
    return accuracy.summary([trial.score(trial.best(accuracy.histograms(trial))) for trial in trials])


@pytest.mark.slow
def test_beats_the_tuned_histogram_with_calibrated_intervals(trials, rival):
    ours = accuracy.summary([trial.score(trial.maps(PyramidFilter(trial.period, 1.0))) for trial in trials])
    assert ours["gross"] < 0.85 * rival["gross"]
    assert ours["fine"] < 0.9 * rival["fine"]
    assert 0.9 < ours["coverage"] < 0.99
