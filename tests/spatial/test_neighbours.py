"""Vecchia on boreholes and monitoring wells, and the sampler among many non-detects."""

import numpy as np
import pandas as pd
import pytest
from oracles import assert_within
from scipy import special, stats
from scipy.spatial.distance import cdist
from surveys import monitoring

import censspatial as cs


def assert_near_dense(make):
    sparse = make().fit(rng=0, tol=0.01)
    dense = make(solver="dense").fit(start=sparse.params, rng=0, tol=0.01)
    assert (sparse.model.solver, sparse.converged, dense.converged) == ("vecchia", True, True)
    assert ((sparse.params - dense.params) / dense.bse).abs().max() < 0.3
    # Errors are conditional on any estimate at a boundary, so both fits must have it there.
    edges = {name: fit.params[name] for fit in (sparse, dense) for name in fit.on_boundary}

    def errors(fit, **solver):
        if set(edges) != set(fit.on_boundary):
            fit = make(**solver).fit(start=fit.params, fixed=edges, rng=0, tol=0.01)
        # A direction with so large an error is as undetermined as one with none.
        return fit.bse.mask((fit.bse.index == "angle") & (fit.bse > 45))

    assert np.allclose(errors(sparse), errors(dense, solver="dense"), rtol=0.2, equal_nan=True)
    return sparse, dense


def test_boreholes():
    """By plain distance, every neighbour of a sample is in its own hole. The field has a direction,
    since without one the ratio and the angle are undetermined, and rounding alone moves them."""
    rng = np.random.default_rng(0)
    xyz = np.c_[np.repeat(rng.random((20, 2)) * 500, 60, 0), np.tile(np.arange(60) * 0.5, 20)]
    new = rng.random((300, 3)) * [500, 500, 29.5]
    scaled = np.r_[xyz, new] / [400, 130, 3]
    field = np.linalg.cholesky(np.exp(-cdist(scaled, scaled))) @ rng.standard_normal(1500)
    z = field[:1200] + rng.normal(size=1200) * 0.1**0.5
    limit = np.quantile(z, 0.1)
    response = cs.Censored.left(np.maximum(z, limit), z < limit)
    fits = assert_near_dense(
        lambda **more: cs.CensoredSpatialModel(response, None, xyz, anisotropic=True, **more)
    )
    errors = [fit.get_prediction(new, n_draws=128).predicted_mean - field[1200:] for fit in fits]
    assert np.linalg.norm(errors[0]) < 1.02 * np.linalg.norm(errors[1])


@pytest.mark.parametrize(
    ("covariance", "n_wells"),
    [
        ("space + same(well) * along(date)", 40),
        ("space * along(date)", 150),
        ("space + same(well) + along(date)", 60),
    ],
)
def test_monitoring(wells_model, covariance, n_wells):
    data = monitoring(n_wells, 1200 // n_wells, covariance, censoring=0.15)
    assert_near_dense(lambda **more: wells_model(covariance, data=data, **more))


def test_a_laboratory_shared_by_every_place_keeps_its_standard_error(wells_model):
    """Three laboratories say little about their variance, however many rows they have."""
    drawn = cs.datasets.simulate_survey(500, phi=0.1, censoring=0, rng=0)
    lab = np.arange(500) % 3
    data = drawn.assign(lab=lab, value=np.exp(drawn["truth"] + lab))
    dense, sparse = (
        wells_model("space + same(lab)", data=data, solver=solver).fit()
        for solver in ("dense", "vecchia")
    )
    assert np.allclose(sparse.bse, dense.bse, rtol=0.05)


@pytest.mark.parametrize(
    "options",
    [{"solver": "dense"}, {"solver": "vecchia"}, {"covariance": "same(well) + same(one)"}],
)
def test_a_well_that_never_had_a_detection_is_sampled_well(options):
    """Its forty values move as one, so their mean is an integral over the well's offset."""
    data = pd.DataFrame({"well": ["dry"] * 40 + ["wet"] * 2, "v": ["<0"] * 40 + ["1", "1.1"]})
    if "covariance" in options:  # A second, negligible term puts the wells among the coarse ones.
        data["one"], options = np.arange(42), options | {"solver": "vecchia"}
    model = cs.CensoredSpatialModel.from_formula(
        "v ~ 1", data, **{"covariance": "same(well)"} | options
    )
    values = dict.fromkeys(model.param_names, 1e-9) | {"Intercept": 0, "sigma2": 9, "tau2": 0.01}
    imputed = model.fit(fixed=values, rng=0).imputed.iloc[0]
    offset = np.linspace(-20, 1, 200_001)
    weights = stats.norm.pdf(offset, 0, 3) * special.ndtr(-offset / 0.1) ** 40
    means = stats.truncnorm.mean(-np.inf, -offset[::50] / 0.1, offset[::50], 0.1)
    assert imputed["mc_se"] < 0.05
    assert_within(imputed["mean"], np.average(means, weights=weights[::50]), imputed["mc_se"])
