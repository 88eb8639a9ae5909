"""Each well's trend, and answers by date."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from surveys import NUGGET, field_covariance, monitoring, true_params, years

import censspatial as cs

OWN = "space + same(well) * along(date)"


def at_the_truth(data, covariance, **options):
    model = cs.CensoredSpatialModel.from_formula(
        "value ~ 1", data, ["x", "y"], transform="log", covariance=covariance, **options
    )
    return model.fit(
        fixed=dict(zip(model.param_names, true_params(covariance), strict=True)), rng=0
    )


@pytest.mark.parametrize("covariance", [OWN, "space * along(date)"])
def test_slopes_match_the_conditional_normal(covariance):
    data = monitoring(8, 6, covariance, seed=1)
    trends = at_the_truth(data, covariance, site="well").site_trends(1.5, n=4000)
    now = data.groupby("well").tail(1).assign(date=data["date"].max())
    cov, n = field_covariance(pd.concat([data, now]), covariance), len(data)
    gain = np.linalg.solve(cov[:n, :n] + NUGGET * np.eye(n), cov[:n]).T
    mean, cov = gain @ data["truth"].to_numpy(), cov - gain @ cov[:n]
    for k, (well, rows) in enumerate(data.groupby("well").indices.items()):
        t = years(data)[rows] - years(data)[rows].mean()
        slope, sd = t @ mean[rows] / (t @ t), np.sqrt(t @ cov[np.ix_(rows, rows)] @ t) / (t @ t)
        row = trends.loc[well]
        assert row["slope"] == pytest.approx(slope, abs=4.5 * row["slope_mc_se"])
        assert row["slope_upper"] - row["slope_lower"] == pytest.approx(3.92 * sd, rel=0.07)
        assert row["percent"] == pytest.approx(100 * np.expm1(row["slope"]))
        chance = stats.norm.sf(np.log(1.5), mean[n + k], np.sqrt(cov[n + k, n + k] + NUGGET))
        assert row["prob_above"] == pytest.approx(chance, abs=1e-6)


def test_a_well_sampled_once_has_no_slope_and_a_period_can_be_chosen():
    fit = at_the_truth(monitoring(8, 6, OWN, seed=1)[5:], OWN)
    trends, recent = fit.site_trends(), fit.site_trends(since="2020-01-01")
    assert trends["slope"].isna().tolist() == [True] + [False] * 7
    assert (trends["n_samples"].max(), recent["n_samples"].max()) == (6, 3)
    assert recent["first"].min() >= pd.Timestamp("2020-01-01")
    course = fit.site_courses(["MW-2"], times=3).loc["MW-2"]
    site = trends.loc[["MW-2"], ["x", "y"]].assign(well="MW-2", date=course.index[1])
    assert course["median"].iloc[1] == pytest.approx(np.exp(fit.predict(site).iloc[0]), rel=1e-4)


def test_a_model_that_cannot_tell_wells_or_dates_apart_says_so(wells_model):
    with pytest.raises(ValueError, match="does not vary with time"):
        wells_model("space").fit(rng=0, tol=0.01).site_trends()
    known = {"sigma2": 1, "phi": 200, "tau2": 0.5}
    shared = wells_model("space", "value ~ date").fit(fixed=known, rng=0)
    with pytest.warns(cs.DataWarning, match="every site the same course"):
        slopes = shared.site_trends()["slope"]
    assert slopes.tolist() == pytest.approx(
        [shared.params["date"]] * 12, abs=0.3 * shared.bse["date"]
    )
    with pytest.warns(cs.DataWarning, match="same at every date"):
        at_the_truth(monitoring(8, 3, OWN), OWN).assess(1.5, times=2, n=200)


def test_rows_by_date_are_those_of_each_date_held():
    data = monitoring(8, 6, "space * along(date)", seed=2)
    fit = at_the_truth(data, "space * along(date)")
    latest = fit.assess(1.5, n=200)
    assert latest.attrs["hold"] == {"date": str(data["date"].max().date())}
    table = fit.assess(1.5, times=3, n=200)["mean"].droplevel(0)
    assert (table.index[0], table.index[-1]) == (data["date"].min(), data["date"].max())
    first = fit.assess(1.5, hold={"date": data["date"].min()}, n=200)
    assert table.iloc[[0, -1]].tolist() == pytest.approx(
        [first["mean"].iloc[0], latest["mean"].iloc[0]]
    )
    assert table.iloc[0] != pytest.approx(table.iloc[-1], rel=0.02)


def test_the_columns_roles_are_saved(wells_model, tmp_path):
    fit = wells_model("space", time="DATE", site="well").fit(rng=0, tol=0.01)
    assert fit.params.equals(wells_model("space").fit(rng=0, tol=0.01).params)
    fit.save(tmp_path / "model")
    again = cs.load(tmp_path / "model").model
    assert again.sampled.equals(fit.model.sampled)
    assert again.sampled.iloc[0]["site"] == "MW-1"
    assert (again.about.site, again.about.time) == ("well", None)
