"""Draws the README's figure: `python -m docs.skin_figure RESULTS`, from a fit of the real skin cancer panel."""

import sys
from pathlib import Path

from matplotlib.figure import Figure

import bpm_cli
from bpm_cli.results.figures import styled, to_png

if __name__ == "__main__":
    draws = bpm_cli.load(sys.argv[1]).draws()
    with styled():
        figure = Figure((10, 1.7), layout="constrained")
        for axes, name in zip(figure.subplots(1, len(draws.data_vars)), draws.data_vars, strict=True):
            axes.hist(draws[name].to_numpy().ravel(), 25)
            axes.set(xlabel=name, yticks=[])
            axes.locator_params("x", nbins=3)
            axes.spines["left"].set_visible(False)
        Path(__file__).with_name("skin.png").write_bytes(to_png(figure))
