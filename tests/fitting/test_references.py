"""Values from the paper, from R's msm, and from a separate textbook implementation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import paper
from truth import true_params, walk_llf

import panelmix as pm

pytestmark = pytest.mark.filterwarnings("ignore::panelmix.errors.ConvergenceWarning")

# Markov, mover-stayer, restricted, unrestricted.
BEST_KNOWN = {
    "icu": [-4638.9626, -4638.9626, -4619.7840, -4613.4777],
    "sovereigns": [-1530.1073, -1511.8472, -1503.2469, -1488.9818],
    "union": [-1714.2917, -1647.1609, -1615.6981, -1615.6981],
    "occupation": [-6476.5594, -6427.4178, -6348.05, -6290.9530],
    "careers": [-12489.3240, -12483.5930, -12328.0780, -12220.2446],
}
CAV_MOVES = [(1, 2), (1, 4), (2, 1), (2, 3), (2, 4), (3, 2), (3, 4)]


def agency(folder, name):
    return (
        pm.read_events(folder / "sovereign_ratings.csv")
        .query("Agency == @name")
        .assign(grade=lambda d: pm.letter_grades(d["Rating"]))
    )


def real_rows(name, request):
    """A table with the columns id, time and state, and its options."""
    if name == "icu":
        return pm.datasets.load_icu(), {}
    if name in ("union", "occupation"):
        rows = pm.datasets.load_workers()
        return rows.assign(state=rows["state" if name == "union" else name]), {"snapshot": True}
    folder = request.getfixturevalue("shared_data")
    if name == "careers":
        names = {"Identifier": "id", "Age": "time", "Choice": "state"}
        return pd.read_csv(folder / "careers.csv").rename(columns=names), {"snapshot": True}
    rows = agency(folder, "S&P")
    years = (pd.to_datetime(rows["Date"]) - pd.Timestamp("2022-05-31")).dt.days / 365.25
    return pd.DataFrame({"id": rows["country"], "time": years, "state": rows["grade"]}), {"end": 0}


@pytest.mark.parametrize(
    ("name", "seed"),
    [
        (name, seed)
        for name in BEST_KNOWN
        for seed in range(10 if name in ("icu", "sovereigns") else 5)
    ],
)
def test_default_fits_reach_the_best_known_maxima(name, seed, request):
    rows, how = real_rows(name, request)
    observation = "snapshot" if how.get("snapshot") else "exact"
    # One search serves all four models.
    chosen = rows.mmjp.select(
        [1, 2], seed=seed, observation=observation, end=how.get("end"), censor="NR"
    )
    found = chosen.table["llf"].to_numpy()
    assert (found > np.array(BEST_KNOWN[name]) - 0.01).all()
    assert chosen.table["converged"].all() and (np.diff(found) > -1e-7).all()
    shared = chosen.results[2]
    both = (shared.exit_rates > 0).all(axis=1)
    assert_allclose(shared.jump_matrix(1)[both], shared.jump_matrix(2)[both], atol=1e-12)
    for result, known in zip(chosen.results, BEST_KNOWN[name]):
        if result.llf > known + 0.01 or seed == 0:
            assert result.llf == pytest.approx(walk_llf(rows, result.process, **how), abs=1e-5)


def test_rugged_surfaces_at_waves(shared_data, recwarn):
    wide = pd.read_csv(shared_data / "actcal.csv")
    rows = wide.mmjp.from_wide(times=list(wide.columns[1:]))
    assert rows.mmjp.fit(4, observation="snapshot").llf > -5375.777 - 0.01


def test_hundreds_of_rates_at_waves(shared_data, recwarn):
    # The maxima differ in which regime is which within one occupation, and lie up to 50 apart.
    names = {"idcode": "id", "year": "time", "occ_code": "state"}
    rows = pd.read_csv(shared_data / "nlswork.csv").rename(columns=names)[list(names.values())]
    result = rows.dropna().mmjp.fit(2, observation="snapshot", seed=12)
    assert result.llf > -32130  # the other basins end at -32139 or lower
    walked = walk_llf(rows.dropna(), result.process, snapshot=True)
    assert result.llf == pytest.approx(walked, abs=1e-4)


def test_icu_markov():
    statistics = pm.datasets.load_icu().mmjp.statistics()
    assert statistics.jumps.sum().sum() == 1_127 and statistics.exposure.sum().sum() == 10_847
    assert_allclose(statistics.fit(1).params[:4], [0.01567, 0.12659, 0.05264, 0.02096], atol=6e-6)


@pytest.mark.parametrize("name", ["S&P", "Moody's", "Fitch", "DBRS"])
def test_one_chain_from_the_published_file(shared_data, name, recwarn):
    panel = agency(shared_data, name).mmjp(
        id="country", time="Date", state="grade", end="2022-05-31", censor="NR"
    )
    result = panel.fit(2, n_starts=None if name == "S&P" else 10)
    assert result.converged and result.llf > panel.fit(1).llf
    if name == "S&P":
        statistics = panel.statistics()
        assert statistics.jumps.shape == (137, 20) and statistics.jumps.sum().sum() == 361
        assert statistics.exposure.sum().sum() == pytest.approx(3218.6366, abs=1e-4)
        assert result.llf > BEST_KNOWN["sovereigns"][3] - 0.01


def test_the_papers_study():
    truth = paper()
    statistics = truth.simulate(20_000, 100, seed=2018).mmjp.statistics()
    markov, restricted = statistics.fit(1), statistics.fit(2, structure="restricted")
    full = statistics.fit(2)

    # The regimes are equally fast on average, so either may come first.
    if full.exit_rates.loc[1, 1] > full.exit_rates.loc[1, 2]:
        generators = [truth.generator(2), truth.generator(1)]
        truth = pm.MixtureProcess(generators, truth.regime_probs.to_numpy()[:, ::-1], [1 / 3] * 3)
    assert (np.abs(full.params - true_params(truth, full.params.index)) < 4 * full.bse).all()

    one, two = restricted.exit_rates.loc[1].sort_values().index
    exits = restricted.exit_rates
    assert_allclose(exits[one], [0.335, 0.400, 0.497], atol=4 * 0.0015)
    assert_allclose(exits[two], [0.503, 0.400, 0.331], atol=4 * 0.003)
    assert_allclose(exits[one] / exits[two], [0.666, 0.998, 1.501], atol=4 * 0.006)
    assert_allclose(restricted.regime_probs[one], [0.526, 0.276, 0.775], atol=4 * 0.01)

    with pytest.warns(UserWarning, match="does not hold"):
        tests = [full.compare_lr_test(markov), restricted.compare_lr_test(markov)]
    tests.append(full.compare_lr_test(restricted))
    for (statistic, pvalue, df), wanted in zip(
        tests, [(24_061, 420, 9), (7_785, 234, 6), (16_276, 220, 3)]
    ):
        assert abs(statistic - wanted[0]) < 4 * wanted[1] and df == wanted[2] and pvalue < 1e-100


@pytest.fixture(scope="module")
def cav(shared_data):
    return pd.read_csv(shared_data / "cav.csv").mmjp(
        id="PTNUM", time="years", observation="snapshot"
    )


def test_msm_without_exact_entry(cav, shared_data):
    assert -2 * cav.fit(1, allowed=CAV_MOVES).llf_conditional == pytest.approx(3986.0871, abs=1e-3)
    psor = pd.read_csv(shared_data / "psor.csv").mmjp(
        id="ptnum", time="months", observation="snapshot"
    )
    result = psor.fit(1, allowed=[(1, 2), (2, 3), (3, 4)])
    assert -2 * result.llf_conditional == pytest.approx(1246.0153, abs=1e-3)
    assert_allclose(result.params[:3], [0.091246, 0.157160, 0.259821], rtol=1e-3)


def test_msm_with_exact_entry(cav):
    result = cav.fit(1, allowed=CAV_MOVES, exact_entry=4)
    assert -2 * result.llf_conditional == pytest.approx(3968.7979, abs=1e-3)
    rates = [0.127874, 0.042485, 0.225101, 0.342594, 0.040268, 0.130624, 0.306458]
    errors = [0.009023, 0.004763, 0.033922, 0.039583, 0.026055, 0.033081, 0.039389]
    assert_allclose(result.params, rates, rtol=1e-3)
    assert_allclose(result.bse, errors, rtol=1e-2)
    after_five = [0.519678, 0.138520, 0.091198, 0.250603]
    assert_allclose(result.transition_matrix(5).loc[1], after_five, atol=1e-4)
    assert_allclose(result.mean_passage_time(4), [12.79412, 9.22470, 5.04473, 0], rtol=1e-3)
    assert_allclose(
        result.expected_exposure(10).loc[1], [5.60255, 1.17224, 0.71778, 2.50743], rtol=1e-3
    )


def test_msm_with_sex_and_with_periods(cav):
    with pytest.warns(pm.ConvergenceWarning, match=r"beta\[2->4,sex\]: by column 'sex'"):
        by_sex = cav.fit(1, allowed=CAV_MOVES, exact_entry=4, rates="sex")
    assert 3954.77 < -2 * by_sex.llf_conditional < 3954.7835 and by_sex.converged
    assert list(by_sex.bse.index[by_sex.bse.isna()]) == ["beta[2->4,sex]"]
    split = cav.fit(1, allowed=CAV_MOVES, exact_entry=4, periods=[5])
    assert -2 * split.llf_conditional == pytest.approx(3919.9960, abs=1e-3)
