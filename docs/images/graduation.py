"""Draw the README's picture: ``python docs/images/graduation.py``."""

from pathlib import Path

from matplotlib.figure import Figure

import glmort
from glmort import plots

men = glmort.datasets.load("annuitants").select(sex="male", duration="5+", period="2015-2019")
fit = glmort.graduate(men, "perks", ages=(60, 99))

figure = Figure(figsize=(12.5, 3.6), layout="constrained")
figure.suptitle("Perks's law, fitted to simulated annuitants", fontsize="medium")
for draw, ax in zip(
    (plots.rates, plots.profile, plots.residuals), figure.subplots(1, 3), strict=True
):
    draw(fit, ax=ax)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=110, metadata={"Software": None})
