"""Whether ``assess`` covers, ``select`` finds the model, and ``next_samples`` helps."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import shapely
from joblib import Parallel, delayed
from scipy import stats
from scipy.spatial.distance import cdist

import censspatial as cs
from benchmarks.tools import table

# Sites, the share censored, and sigma2, phi and tau2.
DESIGNS = [(25, 0.3, (1.0, 0.25, 0.2)), (60, 0.6, (1.0, 0.15, 0.25))]
SURVEYS, CHOICES, CAMPAIGNS = 400, 40, 200
THRESHOLD = 2.0
SQUARE = shapely.box(0, 0, 1, 1)
_AXIS = (np.arange(36) + 0.5) / 36
GRID = pd.DataFrame({"x": np.tile(_AXIS, len(_AXIS)), "y": np.repeat(_AXIS, len(_AXIS))})


class Site:
    """A log-normal field, known on `GRID`, and a survey of it with at least five measurements."""

    def __init__(self, n: int, censoring: float, params: tuple[float, ...], seed: int):
        self.rng = rng = np.random.default_rng([n, seed])
        self.sigma2, self.phi, self.tau2 = params
        self.limit = stats.norm.ppf(censoring) * np.sqrt(self.sigma2 + self.tau2)
        while True:
            xy = rng.random((n, 2))
            self.points = np.vstack([xy, GRID])
            self.root = np.linalg.cholesky(self._between(self.points, self.points))
            self.white = rng.standard_normal(len(self.points))
            at_samples, self.field = np.split(self.root @ self.white, [n])
            self.data = self._measured(xy, at_samples)
            if (~self.data["nd"]).sum() >= 5:
                break

    def _between(self, first: Any, second: Any) -> Any:
        return self.sigma2 * np.exp(-cdist(first, second) / self.phi)

    def _measured(self, xy: Any, field: Any) -> pd.DataFrame:
        z = field + np.sqrt(self.tau2) * self.rng.standard_normal(len(field))
        value = np.exp(np.maximum(z, self.limit))
        return pd.DataFrame({"x": xy[:, 0], "y": xy[:, 1], "value": value, "nd": z < self.limit})

    def sampled_at(self, xy: Any) -> pd.DataFrame:
        """The survey, and new samples of the same field."""
        weights = np.linalg.solve(self.root, self._between(self.points, xy))
        rest = self._between(xy, xy) - weights.T @ weights
        field = self.rng.multivariate_normal(weights.T @ self.white, rest, check_valid="ignore")
        return pd.concat([self.data, self._measured(xy, field)], ignore_index=True)


def _model(data: pd.DataFrame) -> cs.CensoredSpatialModel:
    warnings.simplefilter("ignore")
    return cs.CensoredSpatialModel.from_formula(
        "value ~ 1", data, ["x", "y"], censored="nd", transform="log"
    )


def _covered(design: Any, seed: int) -> list[Any]:
    site = Site(*design, seed)
    mean = np.exp(site.field + site.tau2 / 2).mean()
    share = stats.norm.sf(np.log(THRESHOLD), site.field, np.sqrt(site.tau2)).mean()
    model, rows = _model(site.data), []
    for fit in (model.fit(rng=seed, tol=0.01), model.fit_substituted(rng=seed)):
        found = fit.assess(THRESHOLD, SQUARE, n=1000).iloc[0]
        ends = found[
            ["mean_lower", "mean_upper", "ucl95", "share_above_lower", "share_above_upper"]
        ]
        rows.append(ends.tolist())
    halved = site.data["value"] * np.where(site.data["nd"], 0.5, 1)
    plain = stats.t(len(halved) - 1, halved.mean(), halved.sem())
    counted = stats.binomtest(int((halved > THRESHOLD).sum()), len(halved)).proportion_ci()
    rows.append([*plain.ppf([0.025, 0.975, 0.95]), *counted])
    return [
        [low <= mean <= high, mean <= ucl, ucl / mean, least <= share <= most, most - least]
        for low, high, ucl, least, most in rows
    ]


def _percent(hits: Any) -> str:
    return f"{100 * np.mean(hits):.1f} ± {100 * stats.sem(hits):.1f}"


def coverage(run: Parallel) -> str:
    rows = []
    for design in DESIGNS:
        found = np.array(run(delayed(_covered)(design, seed) for seed in range(SURVEYS)))
        for k, method in enumerate(["`assess`", "half the limit", "Student's t, binomial"]):
            mean, ucl, ratio, share, width = found[:, k].T
            label = f"{design[0]}, {design[1]:.0%}, {design[2]}"
            figures = _percent(ucl), np.median(ratio), _percent(share), np.median(width)
            rows.append([label, method, _percent(mean), *figures])
    header = ["sites, censored, (sigma2, phi, tau2)", "method", "mean, %", "UCL, %", "UCL / truth"]
    return table([*header, "share, %", "its width"], rows)


def _chosen(n: int, seed: int) -> list[bool]:
    data = Site(n, 0.4, (1.0, 0.2, 0.3), seed).data
    warnings.simplefilter("ignore")
    samples = cs.read_samples(data, value="value", censored="nd", coords=["x", "y"])
    choice = cs.select(samples, rng=seed)
    failed = _model(data).fit(rng=seed).check(THRESHOLD).failed
    return [choice.flags == "--transform ranks", bool(failed)]


def choices(run: Parallel) -> str:
    rows = []
    for n in (40, 150):
        is_plain, has_failed = np.sum(
            run(delayed(_chosen)(n, seed) for seed in range(CHOICES)), axis=0
        )
        rows.append([n, CHOICES, is_plain, has_failed])
    return table(
        ["sites", "surveys", "`select` kept that structure", "the log model failed a check"], rows
    )


def _most_uncertain(fit: cs.CensoredSpatialResults, k: int) -> Any:
    """One at a time, each where the field's variance is highest given those before."""
    cov = np.cov(fit.get_prediction(GRID).simulate(2000).T)
    chosen = []
    for _ in range(k):
        chosen.append(best := cov.diagonal().argmax())
        cov = cov - np.outer(cov[best], cov[best]) / (cov[best, best] + fit.params["tau2"] + 1e-9)
    return GRID.to_numpy()[chosen]


def _campaign(seed: int) -> list[float]:
    site = Site(40, 0.3, (1.5, 0.25, 0.1), seed)
    is_above = site.field > np.log(THRESHOLD)

    def wrong(data: pd.DataFrame) -> float:
        mapped = _model(data).fit(rng=seed, tol=0.01).predict(GRID, n_draws=256)
        return float(np.mean((mapped > np.log(THRESHOLD)) != is_above))

    fit = _model(site.data).fit(rng=seed, tol=0.01)
    ours = fit.next_samples(10, THRESHOLD, boundary=SQUARE)[["x", "y"]].to_numpy()
    plans = ours, site.rng.random((10, 2)), _most_uncertain(fit, 10)
    return [wrong(site.data), *(wrong(site.sampled_at(plan)) for plan in plans)]


def campaigns(run: Parallel) -> str:
    before, *after = np.array(run(delayed(_campaign)(seed) for seed in range(CAMPAIGNS))).T
    cuts = [before - each for each in after]
    rows = [["no new samples", f"{100 * before.mean():.2f}", "", "", ""]]
    for name, left, cut in zip(
        ["`next_samples`", "at random", "highest variance"], after, cuts, strict=True
    ):
        lead = cuts[0] - cut
        figures = [f"{100 * each.mean():.2f} ± {100 * stats.sem(each):.2f}" for each in (cut, lead)]
        rows.append([name, f"{100 * left.mean():.2f}", *figures, cuts[0].mean() / cut.mean()])
    header = [
        "ten samples",
        "misclassified, %",
        "cut",
        "lead of `next_samples`",
        "ratio of the cuts",
    ]
    return table(header, rows)


def run() -> str:
    with Parallel(-1) as workers:
        return "\n\n".join(study(workers) for study in (coverage, choices, campaigns))
