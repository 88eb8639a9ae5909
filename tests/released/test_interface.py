"""Code and commands written for any release still work: the interface may only grow."""

import ast

import pytest
from released import interface
from released.cases import RELEASES, read_table

import censspatial as cs

RELEASED = list(RELEASES.values())[-1].record("interface")  # The latest has the most keywords.
MODEL = RELEASED["censspatial"]["CensoredSpatialModel"]
RESULTS = RELEASED["censspatial"]["CensoredSpatialResults"]

# For each keyword of the model, a value that changes its likelihood, solver or system.
OTHER_VALUES = {
    "transform": "log",
    "correlation": "spherical",
    "anisotropic": True,
    "lonlat": True,
    "coord_scale": (1.0, 2.0),
    "solver": "vecchia",
    "n_neighbors": 3,
    "covariance": "space + space(gaussian)",
    "noise": "t:4",
    "crs": "EPSG:32615",
}


def keyword_defaults(described):
    return {
        name: ast.literal_eval(entry["default"])
        for name, entry in described["parameters"].items()
        if entry["kind"] == "KEYWORD_ONLY"
    }


def detects():
    return read_table("survey").query("censored == 0")


def from_arrays(**options):
    table = detects()
    return cs.CensoredSpatialModel(table["positive"], None, table[["x", "y"]], **options)


def from_formula(**options):
    table = detects()
    return cs.CensoredSpatialModel.from_formula("positive ~ 1", table, ["x", "y"], **options)


def from_samples(**options):
    samples = cs.read_samples(detects(), coords=["x", "y"], value="positive")
    return cs.CensoredSpatialModel.from_samples(samples, **options)


def behaviour(model):
    return model.solver, model.about.crs, model.loglike(dict.fromkeys(model.param_names, 0.5))


@pytest.mark.parametrize("part", interface.PARTS)
@pytest.mark.parametrize("release", RELEASES.values(), ids=list(RELEASES))
def test_nothing_released_is_removed_or_changed(release, part):
    released = release.record("interface")[part]
    assert interface.breaks(released, interface.describe(part, release), part) == []


@pytest.mark.parametrize("make", [from_formula, from_samples])
def test_the_keywords_passed_on_to_the_model_keep_their_defaults(make):
    assert behaviour(make(**keyword_defaults(MODEL))) == behaviour(make())


@pytest.mark.parametrize("keyword", keyword_defaults(MODEL))
@pytest.mark.parametrize("make", [from_formula, from_samples])
def test_each_keyword_is_passed_on_to_the_model(make, keyword):
    option = {keyword: OTHER_VALUES[keyword]}
    changed = behaviour(make(**option))
    assert changed == pytest.approx(behaviour(from_arrays(**option)))
    assert changed != behaviour(make())


def test_the_keywords_of_fit_and_get_prediction_are_passed_on():
    model = from_formula(transform="log")
    options = keyword_defaults(MODEL["members"]["fit"]) | {"method": "auto", "rng": 0}
    results = model.fit(**options)
    assert model.fit_substituted(**options).params.tolist() == pytest.approx(
        results.params.tolist()
    )
    del options["checkpoint"]  # fit_many takes checkpoints, one for each model.
    assert cs.fit_many({"only": model}, **options)["only"].params.equals(results.params)
    grid = results.predict_grid(3, **keyword_defaults(RESULTS["members"]["get_prediction"]))
    assert grid.prediction.se_obs.tolist() == results.predict_grid(3).prediction.se_obs.tolist()


@pytest.mark.parametrize(
    ("changed", "complaint"),
    [
        (lambda a, b=1, *, c=2: None, None),
        (lambda a=0, b=1, *, c=2: None, None),
        (lambda a, b=1, d=3, *, e=4, c=2: None, None),
        (lambda a, b=1, c=2, **options: None, None),
        (lambda a, b=1: None, "c is gone"),
        (lambda renamed, b=1, *, c=2: None, "a is gone"),
        (lambda a, d=3, b=1, *, c=2: None, "b/position was 1 and is 2"),
        (lambda a, b=5, *, c=2: None, "b/default was 1 and is 5"),
        (lambda a, b, *, c=2: None, "b/default is gone"),
        (lambda a, *, b=1, c=2: None, "b/kind was POSITIONAL_OR_KEYWORD and is KEYWORD_ONLY"),
        (lambda a, b=1, *, c=2, d: None, "d is new and required"),
    ],
)
def test_the_check_tells_growth_from_breakage(changed, complaint):
    old = {"parameters": interface.describe_parameters(lambda a, b=1, *, c=2: None)}
    found = interface.breaks(old, {"parameters": interface.describe_parameters(changed)})
    if complaint is None:
        assert found == []
    else:
        assert f"/parameters/{complaint}" in found


def test_the_check_notices_a_lost_attribute_and_a_lost_flag():
    results = interface.describe_class(cs.CensoredSpatialResults)
    del results["members"]["nobs"]
    assert "/members/nobs is gone" in interface.breaks(RESULTS, results)
    commands = interface.describe_command_line()
    del commands["fit"]["parameters"]["--log"]
    assert "/fit/parameters/--log is gone" in interface.breaks(RELEASED["command line"], commands)
