"""The quicker schemes and derivatives for snapshots give what the plain ones give."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from samples import two_speeds
from true_paths import objective_of

from panelmix.likelihood import snapshots
from panelmix.likelihood.choose_scheme import scheme_for
from panelmix.likelihood.gaps import ENTRY, SIGHTING, SURVIVAL, Cells
from panelmix.likelihood.many_gaps import ManyGaps
from panelmix.likelihood.many_patterns import OneRow, TwoStates
from panelmix.likelihood.snapshots import Snapshot


@pytest.fixture(scope="module")
def plain_spec():
    rows = two_speeds().simulate(30, times=range(3), seed=0)
    return objective_of(rows, 1, observation="snapshot")[0].model.spec


def problem(spec, moves, rng, patterns, size, dated=False):
    """A specification with these moves, and cells between states that they connect."""
    source, target = np.nonzero(moves)
    marked = (np.arange(len(moves)) == len(moves) - 1) & dated
    spec = replace(spec, source=source, target=target, exact_entry=marked)
    pairs = np.argwhere(np.isfinite(spec.distances))
    first, last = pairs[rng.integers(len(pairs), size=size)].T
    ending = np.where(marked[last], ENTRY, SIGHTING)
    ending[dated & (first == last) & (rng.random(size) < 0.5)] = SURVIVAL
    pieces = np.arange(size + 1), np.arange(size) % patterns, rng.uniform(0.2, 2, size)
    return spec, Cells(np.empty((patterns, 0)), *pieces, ending, first, last)


def all_moves(n):
    return ~np.eye(n, dtype=bool)


def rates_of_every_size(rng, spec, patterns):
    """Three regimes: ordinary rates, some that vanish, and some that are very fast."""
    log_rates = rng.normal(-1.5, 1, (3, patterns, spec.n_moves))
    log_rates[1] -= 28 * (rng.random(log_rates[1].shape) < 0.4)
    log_rates[2] += rng.uniform(0, 9) * (rng.random(log_rates[2].shape) < 0.4)
    return log_rates


@pytest.mark.parametrize(
    ("kind", "n", "patterns", "dated"),
    [
        (TwoStates, 2, 9, False),
        (OneRow, 4, 9, False),
        (OneRow, 3, 9, True),
        (ManyGaps, 5, 2, False),
    ],
)
@settings(max_examples=12)
@given(seed=st.integers(0, 1000))
def test_each_scheme_equals_whole_matrices(plain_spec, kind, n, patterns, dated, seed):
    rng = np.random.default_rng(seed)
    spec, cells = problem(plain_spec, all_moves(n), rng, patterns, 30, dated)
    log_rates, totals = rates_of_every_size(rng, spec, patterns), rng.random((3, 30))
    quick, plain = kind(spec, cells), Snapshot(spec, cells)
    (terms, expect), (expected, plain_expect) = quick.evaluate(log_rates), plain.evaluate(log_rates)
    assert_allclose(terms, expected, rtol=1e-9, atol=1e-9)
    for ours, theirs in zip(expect(totals), plain_expect(totals)):
        assert_allclose(ours, theirs, rtol=1e-7, atol=1e-12)
    for ours, theirs in zip(
        quick.derivatives(log_rates, totals), plain.derivatives(log_rates, totals)
    ):
        assert_allclose(ours, theirs, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    ("n", "patterns", "size", "kind"),
    [(2, 1, 9, TwoStates), (3, 99, 99, OneRow), (9, 1, 99, ManyGaps), (3, 2, 99, Snapshot)],
)
def test_the_scheme_suits_the_data(plain_spec, n, patterns, size, kind):
    rng = np.random.default_rng(0)
    assert type(scheme_for(*problem(plain_spec, all_moves(n), rng, patterns, size))) is kind


@pytest.mark.parametrize("dated", [False, True])
@settings(max_examples=12)
@given(seed=st.integers(0, 1000))
def test_spectral_derivatives_equal_complex_steps(plain_spec, dated, seed):
    rng = np.random.default_rng(seed)
    spec, cells = problem(plain_spec, all_moves(5), rng, 2, 40, dated)
    scheme, log_rates = Snapshot(spec, cells), rates_of_every_size(rng, spec, 2)
    # As in a fit, a regime holds few of the subjects that it makes unlikely.
    totals = np.minimum(100 * np.exp(scheme.evaluate(log_rates)[0]), 5)
    slopes, information, sound = scheme._by_spectra(log_rates, totals)
    exact = scheme._by_complex_steps(log_rates, totals)
    assert sound[0]
    assert_allclose(((slopes - exact[0]) * totals[..., None])[sound], 0, atol=1e-6)
    assert_allclose(information[sound], exact[1][sound], atol=1e-5)


def test_equal_eigenvalues_need_no_fallback_but_equal_eigenvectors_do(plain_spec, monkeypatch):
    monkeypatch.setattr(snapshots, "_SPECTRAL_WORK", 0)
    for moves, passes in ((all_moves(5), True), (np.eye(5, k=1, dtype=bool), False)):
        scheme = Snapshot(*problem(plain_spec, moves, np.random.default_rng(0), 1, 40))
        log_rates = -1 + np.array([0, 1e-9, 1e-4])[:, None, None] * np.arange(moves.sum())
        totals = np.ones((3, 40))
        assert (scheme._by_spectra(log_rates, totals)[2] == passes).all()
        exact = scheme._by_complex_steps(log_rates, totals)
        for ours, theirs in zip(scheme.derivatives(log_rates, totals), exact):
            assert_allclose(ours, theirs, atol=1e-8)
