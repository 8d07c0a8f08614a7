import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from samples import FAST, SLOW, defaults, paper, two_speeds
from scipy.integrate import quad_vec
from scipy.linalg import expm, expm_frechet

import panelmix as pm
from panelmix.process.exponentials import Exponentials, Multiples, exponentials
from panelmix.process.sample_paths import Plan


@st.composite
def generators(draw):
    n = draw(st.integers(2, 8))
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    kind = draw(st.sampled_from(["dense", "sparse", "stiff", "equal", "nearly equal"]))
    if "equal" in kind:  # progressive, and so defective
        steps = rng.uniform(0.01, 5) * (1 + (kind != "equal") * 1e-9 * rng.random(n - 1))
        rates = np.diag(steps, 1)
    else:
        rates = 10 ** rng.uniform(*((-5, 4) if kind == "stiff" else (-2, 1)), (n, n))
        rates *= (1 - np.eye(n)) * (rng.random((n, n)) < (0.3 if kind == "sparse" else 1))
    return rates - np.diag(rates.sum(axis=1))


@settings(max_examples=200)
@given(generators(), st.lists(st.floats(0, 40), min_size=1, max_size=12), st.integers(1, 7))
def test_exponentials_agree_with_scipy(q, times, reach):
    # SciPy's shortcut for triangular matrices loses half its digits when two rates nearly
    # coincide. A negligible entry in the corner sends it down its general path.
    expected = [expm(q * t + 1e-300 * np.eye(len(q), k=1 - len(q))) for t in times]
    shared = Exponentials(q[None], np.array([times]), reach)
    assert_allclose(shared.value[0], expected, rtol=0, atol=1e-9)
    assert_allclose(exponentials(q, np.array(times)), expected, rtol=0, atol=1e-9)


@settings(max_examples=60)
@given(generators(), st.floats(0.01, 5))
def test_gradient_is_the_frechet_derivative(q, t):
    weights = np.random.default_rng(0).random(q.shape)
    found = Exponentials(q[None], np.array([[t]]), len(q)).gradient(weights[None, None])[0]
    assert_allclose(found, t * expm_frechet(q.T * t, weights)[1], rtol=1e-7, atol=1e-9)


def test_tiny_probabilities_keep_their_relative_accuracy():
    from scipy.stats import poisson

    q = np.diag(np.ones(11), 1) - np.diag([1.0] * 11 + [0])
    for t in (1e-4, 0.9, 300):
        assert_allclose(exponentials(q, t)[0, :11], poisson.pmf(range(11), t), rtol=1e-10)


def test_the_three_forms_agree():
    speeds = np.array([[0.5, 1], [2, 1], [0, 1]])
    probs, initial = [[0.6, 0.4], [0.5, 0.5], [0.4, 0.6]], [0.4, 0.3, 0.3]
    jumps = np.maximum(FAST, 0) / -np.diag(FAST)[:, None]
    exits = speeds * -np.diag(FAST)[:, None]
    for process in (
        pm.MixtureProcess([speeds[:, :1] * FAST, FAST], probs, initial),
        pm.MixtureProcess.from_speeds(FAST, speeds, probs, initial),
        pm.MixtureProcess.from_jump_matrices(exits, [jumps, jumps], probs, initial),
    ):
        assert_allclose(process.generator(1), speeds[:, :1] * FAST)
        assert_allclose(process.speeds, speeds)
        assert_allclose(process.exit_rates, exits)
        assert_allclose(process.jump_matrix(1), [*jumps[:2], [0, 0, 1]])
        assert list(process.states) == [1, 2, 3]


def test_labelled_parameters_are_aligned_by_name():
    base = two_speeds()
    backwards = pm.MixtureProcess(
        {"slow": base.generator(1), "fast": base.generator(2).iloc[::-1, ::-1]},
        base.regime_probs.set_axis(["slow", "fast"], axis=1).iloc[::-1, ::-1],
        base.initial_distribution[::-1],
    )
    assert list(backwards.regimes) == ["slow", "fast"]
    pd.testing.assert_frame_equal(backwards.transition_matrix(2), base.transition_matrix(2))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"generators": [SLOW, FAST + np.eye(3)]}, "Row 'A' .* regime 2 sums to 1"),
        ({"generators": [SLOW, -FAST]}, "negative rate from 'A' to 'B'"),
        ({"generators": [SLOW, FAST * np.nan]}, "missing or infinite"),
        ({"generators": [SLOW, FAST[:2]]}, "rectangular"),
        ({"generators": [SLOW] * 51}, "at most"),
        ({"regime_probs": [[0.5, 0.6]] * 3}, "state 'A' .* sum to 1"),
        ({"regime_probs": [[0.5] * 3] * 2}, "Transpose"),
        ({"initial_distribution": [0.5, 0.5]}, "3 entries"),
        ({"initial_distribution": [1.5, -0.5, 0]}, "0 or more"),
        ({"states": list("ABA")}, "twice"),
    ],
)
def test_bad_parameters_are_named(change, message):
    good = {"generators": [SLOW, FAST], "regime_probs": [0.5, 0.5], "states": list("ABC")}
    with pytest.raises(pm.DataError, match=message):
        pm.MixtureProcess(**good | {"initial_distribution": [1, 0, 0]} | change)


def test_transition_matrix_is_the_mixture_of_exponentials():
    process = two_speeds()
    s = process.regime_probs.to_numpy()
    expected = s[:, :1] * expm(SLOW * 3) + s[:, 1:] * expm(FAST * 3)
    assert_allclose(process.transition_matrix(3), expected, atol=1e-13)
    assert_allclose(process.transition_matrix(3, by="regime").loc[2], expm(FAST * 3), atol=1e-13)
    assert_allclose(process.transition_matrix(0), np.eye(3))


def assert_frequencies(first, last, expected):
    counts = pd.crosstab(np.asarray(first), np.asarray(last))
    expected = expected.loc[counts.index, counts.columns].to_numpy()
    n = counts.sum(axis=1).to_numpy()[:, None]
    assert (np.abs(counts / n - expected) <= 4 * np.sqrt(expected * (1 - expected) / n)).all(
        axis=None
    )


@pytest.mark.parametrize("process", [paper(), defaults()])
@pytest.mark.parametrize("waves", [None, [0, 0.5, 3]])
def test_simulated_frequencies_match_the_transition_matrix(process, waves):
    rows = process.simulate(60_000, 3, seed=1, times=waves)
    states = rows.groupby("id")["state"]
    assert_frequencies(states.first(), states.last(), process.transition_matrix(3))
    assert list(rows.columns) == ["id", "time", "state", "regime"]
    assert (rows.groupby("id")["time"].agg(["first", "last"]) == [0, 3]).all(axis=None)
    starts = rows.groupby("id").first()
    assert_frequencies(starts["state"], starts["regime"], process.regime_probs)


@pytest.mark.parametrize("process", [paper(), defaults()])
def test_simulated_jumps_match_the_embedded_matrix(process):
    steps = process.simulate_jumps(60_000, 3, seed=2).pivot(
        index="id", columns="step", values="state"
    )
    for n in (1, 2, 3):
        assert_frequencies(steps[0], steps[n], process.embedded_matrix(n))
    assert_allclose(process.embedded_matrix(0), np.eye(3))


def test_simulation_follows_its_seed():
    first, again, other = (paper().simulate(50, 5, seed) for seed in (3, 3, 4))
    pd.testing.assert_frame_equal(first, again)
    assert not first.equals(other)


def test_passage_agrees_with_a_long_simulation():
    process = defaults()
    rows = process.simulate(40_000, 1_000, seed=5)
    start = rows.groupby("id")["state"].first()
    reached = rows[rows["state"] == "D"].groupby("id")["time"].min().reindex(start.index)
    curves = process.first_passage("D", [1, 5, 20])
    for state, times in reached.groupby(start):
        assert_allclose([(times <= t).mean() for t in curves.index], curves[state], atol=0.012)
        assert abs(times.mean() - process.mean_passage_time("D")[state]) < 4 * times.sem()


def test_passage_to_a_state_that_can_be_left_makes_it_absorbing():
    process = pm.MixtureProcess([[[-2, 2], [5, -5]]], [1], [1, 0])
    assert_allclose(process.first_passage(2, [0, 0.3])[1], [0, 1 - np.exp(-0.6)])
    assert_allclose(process.mean_passage_time(2), [0.5, 0])


def test_mean_passage_is_infinite_where_the_target_may_be_missed():
    assert list(defaults().mean_passage_time("B")) == [np.inf, 0, np.inf]
    stayers = pm.MixtureProcess([0 * FAST, FAST], [[0.1, 0.9], [0, 1], [0, 1]], [1, 0, 0])
    means = stayers.mean_passage_time([1, 3])
    assert means[2] == pytest.approx(1.0)
    assert np.isinf(stayers.mean_passage_time(3)[1])


def test_a_slow_way_out_beside_very_fast_moves():
    q = np.array([[-1e9, 1e9, 0], [1e9, -1e9, 1e-9], [0, 0, 0]])
    process = pm.MixtureProcess([q], [1], [1, 0, 0])
    assert_allclose(process.mean_passage_time(3), [2e9, 2e9, 0])
    assert_allclose(process.long_run_shares(), [0, 0, 1])


def test_exposure_and_long_run_shares():
    process = two_speeds()
    integral = quad_vec(lambda t: process.transition_matrix(t).to_numpy(), 0, 7)[0]
    assert_allclose(process.expected_exposure(7), integral, atol=1e-9)
    two_ends = np.array([[0, 0, 0], [1, -4, 3], [0, 0, 0]])
    for other in (process, defaults(), two_speeds(slow=0 * SLOW), two_speeds(slow=two_ends)):
        late = other.transition_matrix(5_000)
        assert_allclose(other.long_run_shares(by="state"), late, atol=1e-10)
        assert_allclose(other.long_run_shares(), other.initial_distribution @ late, atol=1e-10)


def test_many_states():
    n = 120
    q = np.diag(np.ones(n - 1), 1) - np.diag([1.0] * (n - 1) + [0])
    process = pm.MixtureProcess([q], [1], np.eye(n)[0])
    assert process.transition_matrix(2).iloc[0, 3] == pytest.approx(np.exp(-2) * 8 / 6)
    assert process.mean_passage_time(n)[1] == pytest.approx(n - 1)


@pytest.mark.parametrize(
    "call",
    [
        lambda p: p.simulate(10**12, 1),
        lambda p: p.simulate(1_000, 1e12),
        lambda p: p.simulate(10**6, times=range(1_000)),
        lambda p: p.simulate_jumps(10**6, 10**6),
    ],
)
def test_huge_simulations_are_refused_at_once(call):
    with pytest.raises(pm.DataError, match="limit is 100,000,000"):
        call(paper())


def test_entries_are_dated_without_walking_through_very_fast_moves():
    # A and B alternate a million times a year, and only B leads to D, which can be left.
    q = np.array([[-1e6, 1e6, 0], [1e6, -1e6 - 1, 1], [0.7, 0, -0.7]])
    n = 2_000
    plan = Plan(q[None], np.arange(n + 1) * 2, np.tile([0.0, 2], n), np.zeros(2 * n, int))
    marked = np.array([False, False, True])
    row, time, state, jumped = plan.paths(np.zeros(n, int), np.random.default_rng(0), marked)
    assert set(state[jumped]) == {2}
    first = pd.Series(time[jumped]).groupby(row[jumped]).min()
    assert_allclose([(first < t).sum() / n for t in (0.5, 2)], 1 - np.exp([-0.25, -1]), atol=0.035)
    assert_allclose(np.bincount(state[time == 2]) / n, expm(2 * q)[0], atol=0.035)
    with pytest.raises(pm.DataError, match="One subject would make.*times="):
        pm.MixtureProcess([q], [1], [1, 0, 0]).simulate(2, 10)


def test_a_long_horizon_is_fine_if_subjects_are_absorbed():
    assert (defaults().simulate(50, 1e9, seed=0).groupby("id")["state"].last() == "D").all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: p.transition_matrix(-1), "t must be"),
        (lambda p: p.simulate(2.5, 1), "n_subjects"),
        (lambda p: p.simulate(2, np.inf), "horizon"),
        (lambda p: p.generator(0), "regimes are 1, 2"),
        (lambda p: p.generator(), "which regime"),
        (lambda p: p.first_passage("d", [1]), "Did you mean 'D'"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(pm.DataError, match=message):
        call(defaults())


@pytest.mark.parametrize("pace", [0.01, 1, 300])
def test_whole_multiples_of_a_time_are_powers(pace):
    rng = np.random.default_rng(0)
    generators = pace * rng.random((2, 4, 4)) * (1 - np.eye(4))
    generators -= np.eye(4) * generators.sum(axis=2, keepdims=True)
    times = 0.5 * np.array([[1, 2, 3, 5, 8, 11], [2, 4, 6, 7, 0, 0]])
    assert Multiples.suit(times) and not Multiples.suit(times + (times == 4) * 0.1)
    found, weights = Multiples(generators, times, 1), rng.random((2, 6, 4, 4))
    gradient = found.gradient(weights)
    for k, (q, own) in enumerate(zip(generators, times)):
        assert_allclose(found.value[k], [expm(q * t) for t in own], atol=1e-11)
        parts = [t * expm_frechet(q.T * t, w)[1] for t, w in zip(own, weights[k])]
        assert_allclose(gradient[k], sum(parts), rtol=1e-7, atol=1e-10)
