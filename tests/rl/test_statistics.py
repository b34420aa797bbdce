import numpy as np
import pytest
from scipy import stats

from nuvlab.comparison.episodes import BIN_RATIO, Episode, action_seconds
from nuvlab.comparison.statistics import bootstrap, interquartile_mean, mean, summarise
from nuvlab.comparison.tables import number


def episode(controller, seed, value, **more):
    return Episode("flappy", "nominal", controller, seed, "", total_reward=value, **more)


def test_interquartile_mean_drops_the_outer_quarters():
    assert bootstrap([-1000, 1, 2, 3, 4, 5, 6, 99], [0] * 8, interquartile_mean).value == 3.5


@pytest.mark.parametrize("statistic", [mean, interquartile_mean])
def test_one_training_seed_gives_scipys_percentile_interval(statistic):
    values = np.random.default_rng(1).exponential(size=60)
    ours = bootstrap(values, [None] * 60, statistic)
    theirs = stats.bootstrap([values], statistic, method="percentile", vectorized=True, random_state=2)
    assert ours[1:] == pytest.approx(theirs.confidence_interval, abs=0.02)


def test_interval_spans_the_differences_between_training_seeds():
    agents = np.arange(90) % 3
    values = 10.0 * agents
    # One resample in 27, which is more than 2.5%, draws the worst agent three times.
    assert bootstrap(values, agents, mean) == (10, 0, 20)
    assert bootstrap(values, [0] * 90, mean).low > 8


def test_differences_are_paired_by_seed_and_skip_failures():
    scenario = np.random.default_rng(0).normal(0, 100, 10)
    episodes = [episode("nuv", seed, scenario[seed]) for seed in range(10)]
    episodes += [episode("other", seed, scenario[seed] - 2, success=True) for seed in range(9, 0, -1)]
    episodes.append(episode("other", 0, None, error="RuntimeError"))
    nuv, other = summarise(episodes)
    assert nuv.difference is None
    assert other.difference == pytest.approx((-2, -2, -2))
    assert other.mean.value == pytest.approx(scenario[1:].mean() - 2)
    assert (other.failed, other.episodes) == (1, 10)
    assert other.success == pytest.approx((0.9, 0.5958, 0.9821), abs=1e-4)  # Wilson's formula


def test_one_episode_gives_no_interval():
    assert summarise([episode("nuv", 0, 3.0)])[0].mean == (3.0, None, None)


def test_time_percentiles_pool_every_action():
    times = np.random.default_rng(0).lognormal(-8, 1, (4, 500)) * [[1], [1], [1], [30]]
    binned = [np.unique(np.round(np.log(row) / np.log(BIN_RATIO)), return_counts=True) for row in times]
    episodes = [episode("nuv", 0, 0.0, time_bins=np.transpose(pairs).tolist()) for pairs in binned]
    for quantile in 0.5, 0.99:
        exact = np.quantile(times, quantile, method="inverted_cdf")
        assert action_seconds(episodes, quantile) == pytest.approx(exact, rel=0.005)


def test_numbers_keep_three_digits():
    shown = [number(value) for value in (0, 61, -0.012345, -1234.5, 3.3e-9)]
    assert shown == ["0", "61.0", "-0.0123", "-1,234", "3.3e-09"]
