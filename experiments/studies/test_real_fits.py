"""Models given as equations alone, fitted to real data. With -s it prints the fits."""

import numpy as np
import pandas as pd
import pytest
from cases import Cubic, SquareRoot, assert_matches, reference_fit
from oracle import BirthDeath
from scipy.interpolate import RectBivariateSpline

import jaxbridge as jb


@pytest.mark.filterwarnings("ignore:The likelihood is nearly flat")
@pytest.mark.parametrize(
    ("file", "options", "name"),
    [
        ("DGS10.csv", {}, "dgs10_calendar"),
        ("macrodata.csv", {"value": "tbilrate", "dt": 0.25}, "tbill_quarterly"),
    ],
)
def test_interest_rates(key, shared_data, file, options, name):
    data = jb.read_observations(shared_data / file, **options)
    print(result := jb.fit(key, SquareRoot(0.2, 5, 0.5), data))
    assert_matches(vars(result), reference_fit(shared_data, name, "cir_exact"), 0.1)


def test_em_on_the_federal_funds_rate(key, shared_data):
    data = jb.read_observations(shared_data / "FEDFUNDS.csv")
    print(result := jb.fit(key, jb.models.CoxIngersollRoss(0.2, 5, 0.5), data, method=jb.EM()))
    assert_matches(vars(result), reference_fit(shared_data, "fedfunds_calendar", "cir_exact"), 0.2)


@pytest.mark.parametrize("method", [jb.MaximumLikelihood(), jb.EM()], ids=["ml", "em"])
def test_paramecium(key, shared_data, method):
    table = pd.read_csv(shared_data / "gause_paramecium.csv").dropna()
    table = table.query("Species == 'Paramecium aurelia' and Treatment == 'Monoculture'")
    data = jb.Observations(table["Time"], table["Individuals"])
    print(result := jb.fit(key, jb.models.Logistic(1.6, 520, 0.5), data, method=method))
    assert_matches(vars(result), reference_fit(shared_data, "gause_aurelia", "logistic_grid"), 0.1)


def test_great_tits_hardly_identify_the_growth_rate(key, shared_data):
    data = jb.read_observations(shared_data / "parus.csv")
    with pytest.warns(jb.AccuracyWarning, match="nearly flat in r"):
        result = jb.fit(key, jb.models.Logistic(1, 200, 0.3), data)
    assert result.log_likelihood - result.profile("r", [10]).log_likelihood[0] < 0.2


@pytest.mark.parametrize("method", [jb.MaximumLikelihood(), jb.EM()], ids=["ml", "em"])
def test_a_cubic_drift_for_the_ice_core(key, shared_data, method):
    core = jb.read_observations(shared_data / "NGRIP_10yr.csv", time="Age_BP", value="Ca")
    old = core.times > 30_000
    data = jb.Observations(-core.times[old][::-1] / 1000, -np.log(core.values[old][::-1]))
    print(result := jb.fit(key, Cubic(-5, -1, 0, 0, 1), data, method=method))
    (start, end), gaps = data.end_points(), data.durations.round(6)

    def on_a_grid(*parameters, cells=600):
        grid = np.linspace(data.values.min() - 1, data.values.max() + 1, cells + 1)
        chain = BirthDeath(np.poly1d(parameters[3::-1]), lambda x: parameters[4] + 0 * x, grid)
        total = 0
        for gap in np.unique(gaps):
            table = np.log(chain.transition(gap) / chain.widths + 1e-140)
            total += (
                RectBivariateSpline(grid, grid, table)
                .ev(start[gaps == gap], end[gaps == gap])
                .sum()
            )
        return total

    best = np.array(list(result.params.values()))
    height = on_a_grid(*best)
    limit = (4 * on_a_grid(*best, cells=1200) - height) / 3
    print("on a grid:", limit)
    assert result.converged
    assert result.log_likelihood == pytest.approx(limit, abs=0.1)
    # Along each coefficient alone, the grid's own maximum is at the estimate.
    for step in np.diag([0.3, 0.06, 0.012, 0.0024, 0.02]):
        low, high = on_a_grid(*best - step), on_a_grid(*best + step)
        assert abs(high - low) / 2 / np.sqrt(2 * height - low - high) < 0.15
