"""Where starts begin, and how many of them climb together."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import two_speeds

import panelmix as pm
from panelmix.search.best_maximum import Search
from panelmix.search.em import EM, Run
from panelmix.search.initial_values import InitialValues

STRUCTURES = ["unrestricted", "restricted", "mover-stayer", "proportional"]
OPTIONS = {
    "plain": {},
    "covariates": {"membership": "x", "rates": "x", "periods": [2.0]},
    "automatic prior": {"shrinkage": "auto"},
    "pooled prior": {"shrinkage": 2},
    "waves": {"observation": "snapshot"},
    "misreporting": {"observation": "snapshot", "misreporting": True},
}


def source_of_starts(structure, n_regimes, **options):
    when = {"times": range(6)} if "observation" in options else {"horizon": 5}
    rows = two_speeds().simulate(120, **when, seed=0).assign(x=lambda d: d["id"] % 2)
    fit = rows.mmjp.fit(1, **options)._fit
    search = Search(fit.data, fit.settings)
    runs = search._begin(fit.data, (structure, n_regimes))
    return runs.objective, search._starts(runs, search._centre)


@pytest.mark.parametrize(("structure", "name"), list(itertools.product(STRUCTURES, OPTIONS)))
def test_every_kind_of_start_climbs_on_the_sketch_and_on_the_data(structure, name, recwarn):
    objective, starts = source_of_starts(structure, 3, **OPTIONS[name])
    model = objective.model
    near = starts.near(objective.project(starts.random(60).theta(model)))
    assert len(near) == 7 and sum(len(points.rates) for points in near) == 60
    for points in near:
        assert_allclose(points.probs.sum(axis=1), 1)
    runs = [Run("", points.theta(model)[0]) for points in near]
    first = objective.project(np.array([run.theta for run in runs]))
    began = objective.value(first, objective.e_step(first))
    EM(objective, runs, rough=True).climb(4, -np.inf, 100)
    EM(objective, runs).climb(2, -np.inf, 100)
    last = np.array([run.theta for run in runs])
    ended = objective.value(last, objective.e_step(last))
    assert (ended > began).all()
    assert_allclose([run.value for run in runs], ended, rtol=1e-12)
    assert all(run.iterations == 6 and (np.diff(run.trace) >= 0).all() for run in runs)


def test_a_swap_trades_one_states_row_column_and_shares():
    objective, starts = source_of_starts("unrestricted", 2)
    model, spec = objective.model, objective.model.spec
    theta = starts.random(1).theta(model)[0]
    before = InitialValues.of(model, theta).reopened(starts.markov.rates[0], 0.2)
    swaps, states = starts.swaps(theta, 24), []
    for rates, probs in zip(swaps.rates, swaps.probs):
        (state,) = np.flatnonzero(~np.isclose(probs[0], before.probs[0]))
        touches = (spec.source == state) | (spec.target == state)
        assert_allclose(rates, np.where(touches, before.rates[::-1], before.rates))
        assert_allclose(probs[:, state], before.probs[::-1, state])
        states.append(state)
    assert sorted(states) == [0, 1, 2] and len(starts.swaps(theta, 2).rates) == 2


def test_a_start_dropped_on_the_sketch_claims_no_llf(recwarn):
    rows = pm.datasets.load_ratings().assign(state=lambda d: pm.letter_grades(d["state"]))
    result = rows.mmjp(censor="NR", absorbing="D", end="2005-12-31").fit(2)
    starts = result.mle_retvals["starts"]
    assert starts["sample_llf"].notna().any()
    assert (starts["llf"].isna() == starts["sample_llf"].notna()).all()
    assert starts["llf"].max() == pytest.approx(result.llf, abs=1e-7)
    assert result.llf == pytest.approx(-6073.841, abs=1e-3)
