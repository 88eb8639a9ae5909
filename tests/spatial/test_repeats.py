"""Field duplicates that equal their parents, and new samples where the nugget is 0."""

import numpy as np
import pandas as pd
import pytest

import censspatial as cs


def smooth_survey(n, seed=0):
    table = cs.datasets.simulate_survey(n, phi=0.3, tau2=0, censoring=0, rng=seed)
    return table.assign(value=10 * np.exp(table["value"]))


def fitted(table, transform):
    options = {"transform": transform}
    return cs.CensoredSpatialModel.from_formula("value ~ 1", table, ["x", "y"], **options).fit(
        rng=0
    )


@pytest.mark.parametrize("transform", [None, "log", "boxcox", "ranks"])
def test_equal_duplicates_are_fitted(transform):
    table = smooth_survey(30).round({"value": 1})
    fit = fitted(pd.concat([table, table.iloc[:3]], ignore_index=True), transform)
    assert fit.converged
    assert np.isfinite(fit.llf)
    assert any("no more than their rounding" in note for note in fit.remarks)
    if transform is None:
        assert fit.params["tau2"] == pytest.approx(0.1**2 / 12)
    if transform == "log":
        assert fit.params["tau2"] == pytest.approx(
            np.mean((0.1 / table["value"][:3]) ** 2) / 12, rel=0.01
        )


def test_significant_digits_set_the_rounding_of_large_results():
    table = smooth_survey(30)
    table["value"] = [float(f"{100 * value:.2g}") for value in table["value"]]
    copied = table[table["value"].between(1000, 9900)].iloc[:2]
    fit = fitted(pd.concat([table, copied], ignore_index=True), None)
    assert fit.params["tau2"] == pytest.approx(100**2 / 12)


@pytest.mark.parametrize("transform", ["log", "ranks"])
@pytest.mark.parametrize("n", [40, 320])
def test_a_new_sample_at_a_sampled_place_is_never_certain(n, transform):
    table = smooth_survey(n, seed=1)
    table["value"] = np.exp(np.sin(5 * table["x"]) + np.cos(4 * table["y"]))
    fit = fitted(table, transform)
    assert fit.params["tau2"] == 0
    se = fit.get_prediction(table.iloc[:5], parameter_uncertainty="all").se_obs
    assert se.min() > 0.01
