"""Draw the README's picture: `nemo-jax demo && python docs/images/make.py nemo-demo/fit.nc`."""

import sys
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

import nemo_jax as nemo

fit = nemo.load(sys.argv[1])

figure = Figure((11, 3.2), layout="constrained")
data, loadings, effect = figure.subplots(1, 3)
fit.plot_data(ax=data)
data.get_legend().remove()
fit.plot_loadings(factors=[1, 2], ax=loadings)
fit.plot_effect("arm", ax=effect)
titles = (
    "Simulated curves, and a typo (×)",
    "The main ways in which they differ",
    "Treated less control",
)
for ax, title in zip(figure.axes, titles, strict=True):
    ax.set_title("")
    ax.set_title(title, loc="left")
    ax.spines[["top", "right"]].set_visible(False)
path = Path(__file__).with_name("fit.png")
figure.savefig(path, dpi=110)
Image.open(path).convert("RGB").quantize(256, Image.Quantize.FASTOCTREE).save(path, optimize=True)
