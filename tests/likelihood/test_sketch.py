"""The sketch of a table, on which many starts are screened at once."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import two_speeds
from true_paths import objective_of


def both_e_steps(rows, n_regimes=3, **options):
    objective, theta = objective_of(rows, n_regimes, **options)
    starts = np.array([theta, theta / 2])
    return objective, objective.e_step(starts), objective.e_step(starts, rough=True)


@pytest.mark.parametrize("structure", ["unrestricted", "mover-stayer"])
def test_at_waves_the_sketch_is_good_to_six_digits(structure):
    rows = two_speeds().simulate(300, times=range(5), seed=0)
    _, exact, rough = both_e_steps(rows, structure=structure, observation="snapshot")
    assert (rough.llf != exact.llf).any()
    assert_allclose(rough.llf, exact.llf, rtol=1e-6)
    assert_allclose(rough.jumps, exact.jumps, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize(
    ("reading", "options"),
    [
        ({}, {}),
        ({}, {"structure": "mover-stayer"}),
        ({}, {"periods": [1.0]}),
        ({}, {"membership": "odd", "rates": "odd"}),
        ({}, {"regime": "kind"}),
        ({"freq_weights": "w"}, {}),
    ],
)
def test_merged_histories_keep_every_count_and_lie_just_below(reading, options):
    rows = two_speeds().simulate(2_000, 2, seed=0)
    rows = rows.assign(
        odd=rows["id"] % 2, w=1 + rows["id"] % 3, kind=rows["regime"].where(rows["id"] < 500)
    )
    objective, exact, rough = both_e_steps(rows, 2, **reading, **options)
    (block,) = objective.data.blocks.items[0][0]
    assert block.sketch.counts.n_rows < 0.8 * block.counts.n_rows
    # Summed over the regimes, nothing is estimated: these are the table's own counts.
    for name in ("jumps", "time", "observed"):
        assert_allclose(
            *(getattr(t, name).sum(axis=1) for t in (rough, exact)), rtol=1e-5, atol=1e-3
        )
    # By Jensen's inequality, a mixture's llf at the mean times is no higher.
    assert (rough.llf < exact.llf + 1e-3).all()
    assert_allclose(rough.llf, exact.llf, rtol=1e-3)
    assert_allclose(rough.jumps, exact.jumps, rtol=0.02, atol=0.5)
