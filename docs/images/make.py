"""Draw the README's picture: `python docs/images/make.py`."""

from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

import nemo_jax as nemo
from nemo_jax import simulate

table, _ = simulate.sine(seed=1, subjects=100, missing=0.7)
fit = nemo.Model(factors=2).fit(table, seed=1)

figure = Figure((10, 3), layout="constrained")
data, loadings, subject = figure.subplots(1, 3)
fit.plot_data(ax=data)
fit.plot_loadings(ax=loadings)
fit.plot_subjects(3, ax=subject)
titles = ("Sparse, noisy curves", "The ways in which they differ", "One subject's curve")
for ax, title in zip(figure.axes, titles, strict=True):
    ax.set_title(title, loc="left")
    ax.spines[["top", "right"]].set_visible(False)
path = Path(__file__).with_name("fit.png")
figure.savefig(path, dpi=110)
Image.open(path).convert("RGB").quantize(256).save(path, optimize=True)
