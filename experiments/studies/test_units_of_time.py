"""Multi-state models in other units of time."""

import numpy as np
from multistate.test_entries import observed
from multistate_cases import ILLNESS, SLIPS, STATES, illness_panel

import jaxbridge as jb


def test_no_feature_feels_the_unit_of_time(key):
    table = illness_panel(300, effect=0.05, slips=SLIPS)
    table.loc[table.index[table["state"] == "ill"][:20], "state"] = "alive"

    def study(unit):
        options = {"covariates": ["dose"], "exact": ["dead"], "censored": {"alive": STATES[:2]}}
        rates = ILLNESS * [[1], [0], [0]] + [[0, 0, 0], [0, -0.6, 0.6], [0, 0, 0]]
        model = jb.MarkovChain(rates, STATES, breaks=[2 * unit], misclassification=SLIPS, **options)
        data = observed(table, unit, covariates=table[["dose"]] - 50)
        fit, given = jb.fit(key, model, data), {"covariates": {"dose": 0}}
        stays = fit.derived(lambda own: own.mean_holding_times(**given)[:2] / unit)
        return (
            fit.log_likelihood + (table["state"] == "dead").sum() * np.log(unit),
            *(own["generator"] * unit for own in (fit.params, fit.standard_errors)),
            fit.params["period_effects"],
            np.array(stays),
            fit.model.expected_occupation(np.inf, **given)[:2, :2] / unit,
            jb.jump.decode(fit.model, data).probabilities,
            jb.jump.prevalence(fit.model, data).expected,
            jb.forecast(key, fit.model, data, [unit], subject=5).probabilities,
        )

    years = study(1.0)
    for unit in (3.15e7, 1e-3):
        for first, other in zip(years, study(unit), strict=True):
            np.testing.assert_allclose(other, first, rtol=5e-3, atol=2e-3)
