"""Dates in a model: as a gap in ``along``, and as a slope per year."""

import numpy as np
import pandas as pd
import pytest
from surveys import years

import censspatial as cs

PARAMS = [0.2, -0.1, 1.5, 200, 4, 0.25]


def serials(dates):
    return (dates - pd.Timestamp("1899-12-30")).dt.days


@pytest.fixture(scope="module")
def monthly(wells):
    """On the 1st to the 3rd of a month, so that no cell shows which field is the day."""
    days = pd.to_timedelta(np.arange(72) % 3, "D")
    return wells.assign(date=wells["date"].dt.to_period("M").dt.start_time + days)


def in_time(wells_model, data, **options):
    return wells_model("space * along(date)", "value ~ date", data, **options)


@pytest.mark.parametrize(
    ("spell", "dates"),
    [
        (lambda d: d, None),
        (lambda d: d.dt.date, None),
        (lambda d: d.dt.tz_localize("UTC"), None),
        (lambda d: d.dt.strftime("%Y-%m-%d"), None),
        (lambda d: d.dt.strftime("%d %b %Y"), None),
        (lambda d: d.dt.strftime("%d/%m/%Y"), {"date": "dmy"}),
        (lambda d: d.dt.strftime("%m/%d/%Y"), {"date": "mdy"}),
        (lambda d: d.dt.strftime("%Y%m%d").astype(int), None),
        (serials, None),
        (lambda d: serials(d) - 1462, {"date": "excel1904"}),
    ],
)
def test_every_spelling_counts_in_years(wells_model, monthly, spell, dates):
    spelt = monthly.assign(date=spell(monthly["date"]))
    fit = in_time(wells_model, spelt, dates=dates).fit(fixed=PARAMS, rng=0)
    plain = monthly.assign(date=years(monthly))
    expected = in_time(wells_model, plain).fit(fixed=PARAMS, rng=0)
    assert fit.llf == pytest.approx(expected.llf, abs=1e-6)
    assert "ranges and slopes are in years" in fit.notes[0]
    truth = expected.get_prediction(plain[3:5]).predicted_mean
    for sites in (spelt, monthly, monthly.assign(date=monthly["date"].astype(str))):
        assert np.allclose(fit.get_prediction(sites[3:5]).predicted_mean, truth)


def test_doubts_are_asked_about(wells_model, monthly):
    with pytest.raises(ValueError, match=r"could be.*--dates date=dmy"):
        in_time(wells_model, monthly.assign(date=monthly["date"].dt.strftime("%d/%m/%Y")))
    unnamed = monthly.assign(when=serials(monthly["date"]))
    with pytest.raises(ValueError, match=r"may be Excel's.*when=excel.*when=number"):
        wells_model("space * along(when)", data=unnamed)
    as_dates, as_numbers = (
        wells_model("space * along(when)", data=unnamed, dates={"when": how})
        for how in ("excel", "number")
    )
    assert as_dates.loglike([0, 1, 200, 2, 0.3]) == pytest.approx(
        as_numbers.loglike([0, 1, 200, 2 * 365.25, 0.3])
    )


def test_serials_in_a_trend_stay_numbers_until_declared(wells_model, wells):
    data = wells.assign(date=serials(wells["date"]))
    with pytest.warns(cs.DataWarning, match="slope is not per year"):
        per_day = wells_model("space", "value ~ date", data).fit(rng=0)
    per_year = wells_model("space", "value ~ date", data, dates={"date": "excel"}).fit(rng=0)
    assert per_year.params["date"] == pytest.approx(365.25 * per_day.params["date"], rel=1e-3)


def test_dates_can_still_be_categories_or_compared_as_text(wells_model, wells):
    data = wells.assign(date=wells["date"].dt.strftime("%Y-01-01"))
    assert len(wells_model("space", "value ~ C(date)", data).about.trend) == 6
    later = wells_model("space * along(date)", "value ~ I(date > '2019')", data)
    assert later.exog[:, 1].tolist() == (wells["date"].dt.year >= 2019).tolist()


def test_a_year_is_not_taken_for_a_date_at_new_sites(wells_model, wells):
    fit = in_time(wells_model, wells).fit(fixed=PARAMS)
    with pytest.raises(ValueError, match="'2024' is a number, not a date"):
        fit.get_prediction(wells[:1].assign(date=2024))
