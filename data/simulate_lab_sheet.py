"""Write simulated_lab_sheet.csv, the simulated sheet that ``censspatial demo`` fits."""

import numpy as np

import censspatial as cs


def lab_sheet() -> str:
    rng = np.random.default_rng(11)
    east, north = np.meshgrid(np.arange(15), np.arange(10))
    sites = (100 * (np.column_stack([east.ravel(), north.ravel()]) + rng.random((150, 2)))).round()
    survey = cs.datasets.simulate_survey(
        sites, mean=1.0, sigma2=2.5, phi=450, tau2=0.3, censoring=0, rng=rng
    )
    limits = rng.choice([1, 2], len(survey), p=[0.4, 0.6])
    lines = [
        "Simulated lab sheet: not real measurements,,,",
        "Sample,Easting,Northing,Arsenic",
        ",m,m,ug/L",
    ]
    for k, ((x, y), value, limit) in enumerate(
        zip(sites, np.exp(survey["truth"]), limits, strict=True), 1
    ):
        result = f"<{limit}" if value < limit else f"{value:.3g}" + " J" * int(value < 1.2 * limit)
        lines.append(f"SIM-{k:03},{x + 2000:.0f},{y + 5000:.0f},{'N.S.' if k == 47 else result}")
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    cs.datasets.demo_path().write_text(lab_sheet(), "utf-8")
