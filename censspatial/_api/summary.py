"""The summary table, in statsmodels' manner."""

from html import escape
from typing import Any

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable
from statsmodels.iolib.tableformatting import fmt_2cols, fmt_params

from censspatial._messages import figure

_SMALL_SURVEY_NOTE = (
    "This survey is too small for its covariance to be taken as known: get_prediction's default "
    "intervals\nwill be too narrow. Pass parameter_uncertainty='all', as the command line does."
)


class _TextSummary(Summary):
    """A summary whose HTML is its escaped text: statsmodels does not escape the user's names."""

    def as_html(self) -> str:
        return f"<pre>{escape(self.as_text())}</pre>"


def summarise(results: Any, alpha: float) -> Summary:
    """Return the summary of a `CensoredSpatialResults`, with intervals at level ``1 - alpha``."""
    about, counts = results.model.about, results.model.endog.counts
    approximate = "" if results._spec.solver_plan.is_exact else " (approximate)"
    range_unit = " km" if about.lonlat and about.correlation else ""
    left = {
        "Response:": about.modelled_name,
        "Correlation:": about.correlation or "none in space",
        "Solver:": about.solver,
        "Method:": results.method + ", REML" if results.reml else results.method,
        "Iterations:": str(len(results.trace)),
        "Converged:": "yes" if results.converged else "NO",
        "Seed:": str(results.seed),
    }
    right = {
        "Exact / missing:": f"{counts['exact']} / {counts['missing']}",
        "Left / right / interval:": f"{counts['left']} / {counts['right']} / {counts['interval']}",
        f"Log-likelihood{approximate}:": f"{results.llf:.3f}",
        "Its Monte Carlo error:": f"{results.llf_se:.2g}",
        "AIC:": f"{results.aic:.3f}",
        "BIC:": f"{results.bic:.3f}",
        "Effective range:": figure(results.effective_range) + range_unit,
    }
    cells = [
        [value, f"  {key}", other]
        for value, (key, other) in zip(left.values(), right.items(), strict=True)
    ]
    layout = fmt_2cols | {"data_fmts": ["%s"] * 3, "data_aligns": "rlr", "stubs_align": "l"}
    top = SimpleTable(
        cells, None, list(left), "Censored spatial model", txt_fmt=layout | {"colwidths": 1}
    )

    status = dict.fromkeys(results.fixed, "fixed") | dict.fromkeys(results.on_boundary, "boundary")
    ends = results.conf_int(alpha)
    undetermined = set(ends.index[ends["lower"].isna()]) - set(status)
    rows = [
        [
            figure(value),
            status.get(name, figure(results.bse[name])),
            *(("undetermined", "") if name in undetermined else map(figure, ends.loc[name])),
            figure(results.params_mc_se[name], 2),
        ]
        for name, value in results.params.items()
    ]
    header = ["estimate", "std err", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]", "MC error"]
    summary = _TextSummary()
    summary.tables = [top, SimpleTable(rows, header, results.model.param_names, txt_fmt=fmt_params)]
    lines = [] if about.covariance == "space" else [f"Covariance: {about.covariance}"]
    if about.noise != "normal":
        lines.append(f"Noise: {about.noise}")
    if draws := results._fit.score_draws:
        lines.append(
            "The estimates are for the results' normal scores. Predictions average over "
            f"{draws.scores[..., 0].size:,} draws\nof the transform, worth "
            f"{draws.effective_size:.0f} independent ones."
        )
    if about.noise_by:
        lines.append(f"Noise by: {about.noise_by}")
    if about.transform_params:
        lines.append(f"Log-likelihood in data units, for comparing fits: {results.llf_data:.3f}")
    if results.is_small:
        lines.append(_SMALL_SURVEY_NOTE)
    if results.notes:
        lines += ["Notes:", *(f"[{k}] {note}" for k, note in enumerate(results.notes, 1))]
    if lines:
        summary.add_extra_txt(lines)
    return summary
