"""Figures that are saved as files, in the project's style."""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
from matplotlib.figure import Figure
from matplotlib.font_manager import fontManager
from matplotlib.rcsetup import cycler

from bpm_cli.results.canvas import COLOURS, shorten
from bpm_cli.tuning.advice import Advice

_STYLE: Any = {
    "text.parse_math": False,  # A dollar sign in a user's name is a dollar sign.
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.prop_cycle": cycler(color=COLOURS),
    "legend.frameon": False,
    "pdf.fonttype": 42,  # Journals refuse Type 3 fonts.
    "svg.fonttype": "none",  # Text stays text, and can be edited.
    "svg.hashsalt": "bpm",
}
_CJK_FONT = re.compile(
    "Sans CJK|Source Han Sans|WenQuanYi|Droid Sans Fallback|PingFang|Hiragino Sans|Apple SD Gothic|Arial Unicode"
    "|Microsoft (YaHei|JhengHei)|Yu Gothic|Malgun Gothic|NanumGothic|IPA(ex|P)Gothic"
)
"""The fonts that Linux, macOS and Windows have for Chinese, Japanese and Korean, which matplotlib's own lacks."""


@contextmanager
def styled() -> Iterator[None]:
    installed = {font.name for font in fontManager.ttflist}
    fallbacks = sorted(name for name in installed if _CJK_FONT.search(name))
    with mpl.rc_context({**_STYLE, "font.family": ["DejaVu Sans", *fallbacks, "sans-serif"]}):
        yield


def to_png(figure: Figure, dpi: int = 100) -> bytes:
    return to_bytes(figure, "png", dpi)


def to_bytes(figure: Figure, suffix: str, dpi: int) -> bytes:
    """Undated, so that one figure always gives the same file."""
    undated = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}.get(suffix)
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # The tables beside the figure show the name whole.
        figure.savefig(buffer, format=suffix, dpi=dpi, metadata=undated)
    return buffer.getvalue()


def tuning_figure(advice: list[Advice]) -> Figure:
    figure = Figure((7.5, 4.5), layout="constrained")
    axes = figure.subplots()
    for each in advice:
        (line,) = axes.plot(*zip(*each.curve, strict=True), marker=".", label=shorten(f" {each.plan.name}"))
        axes.axhline(each.tuning.target_variance, color=line.get_color(), linestyle=":", linewidth=1)
        axes.plot(each.tuning.N_mean, each.tuning.achieved_variance, "o", color=line.get_color(), markersize=8)
    axes.set(xscale="log", yscale="log", xlabel="mean N", ylabel="variance of one block's log estimate")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter("")
    axes.set_title("Dotted: the rule's target. Large point: the method's N.", loc="left")
    figure.legend(loc="outside right upper")
    return figure
