"""Plots from their records, with Matplotlib."""

import io
import re
import textwrap
import warnings
from collections.abc import Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from verification.report.text import Record

# Okabe and Ito's palette, which colour-blind readers can tell apart, and markers to match.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#333333")
_MARKERS = "os^DvP"
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
# The leading digits to mark, by the least number of decades that an axis spans.
_TICKS = ((2.4, (1,)), (1.1, (1, 3)), (0.7, (1, 2, 5)), (0, tuple(range(1, 10))))
_VERDICT_COLOURS = {"pass": "#11632f", "fail": "#a01c24", "inconclusive": "#8a6100"}
_PANEL_INCHES = (2.7, 2.45)  # small enough for four across a page, with legible ticks
_PANELS_ACROSS = 4
_TITLE_LENGTH = 26  # the characters that fit over a panel
_LEGEND_LENGTH = 50  # the characters that fit across a legend
_KEY_LENGTH = 8  # of those, what each column's key and gap take
_LABEL_GAP = 0.05  # inches left of a y label, since a browser's font may be wider than ours
_STYLE: Any = {
    "font.size": 10,
    "text.parse_math": False,  # labels may hold a user's dollar signs
    "svg.fonttype": "none",
    "svg.hashsalt": "sdeverify",
    "axes.formatter.useoffset": False,  # an offset in the corner is easily missed
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#888888",
}


def _tick(value: float, position: Any) -> str:
    if 0.01 <= value < 1e4:
        return f"{value:g}"
    mantissa, exponent = f"{value:.0e}".split("e")
    return (
        ("" if mantissa == "1" else f"{mantissa}·")
        + "10"
        + str(int(exponent)).translate(_SUPERSCRIPTS)
    )


def _values(series: Record, key: str, log: bool) -> Any:
    values = np.array(series[key], dtype=float)
    return np.where((values > 1e-150) & (values < 1e150), values, np.nan) if log else values


def _shortened(name: str, length: int) -> str:
    """Names often differ only at their ends, so the middle goes."""
    return name if len(name) <= length else f"{name[: length // 2]}…{name[1 - length // 2 :]}"


def _legend_columns(plot: Record) -> int:
    longest = max((len(series["label"]) for series in plot["series"]), default=0)
    return max(1, _LEGEND_LENGTH // (longest + _KEY_LENGTH))


def _make_room_for_label(axes: Axes, edge: float) -> None:
    """Narrows the axes until its y label is right of `edge`, in inches, however long the ticks."""
    figure: Any = axes.figure
    if axes.axison and (labels := axes.yaxis.get_tightbbox()):
        short = max(0.0, edge + _LABEL_GAP - labels.x0 / figure.dpi) / figure.get_figwidth()
        left, bottom, width, height = axes.get_position().bounds
        short = min(short, width / 2)  # the curves matter more than any label
        axes.set_position((left + short, bottom, width - short, height))


def _curves(axes: Axes, plot: Record, colours: Sequence[str] = _COLOURS) -> None:
    drawn, count = False, 0
    for series in plot["series"]:
        x, y = _values(series, "x", plot["logx"]), _values(series, "y", plot["logy"])
        drawn |= bool(np.isfinite(x + y).any())
        label = _shortened(series["label"], _LEGEND_LENGTH - _KEY_LENGTH)
        label = label.replace("_", "\u200b_", label.startswith("_"))
        if series["guide"]:
            axes.plot(x, y, "--", color="#777777", linewidth=1, label=label)
            continue
        colour, marker = colours[count % len(colours)], _MARKERS[count % len(_MARKERS)]
        axes.plot(
            x,
            y,
            color=colour,
            marker=marker if len(x) < 20 else "",
            markersize=4,
            linewidth=1.3,
            label=label,
        )
        if series["low"] is not None:
            low, high = (_values(series, key, plot["logy"]) for key in ("low", "high"))
            axes.vlines(x, low, high, color=colour, linewidth=1.3)
        count += 1
    for name, axis in (("x", axes.xaxis), ("y", axes.yaxis)):
        if plot[f"log{name}"] and drawn:
            axes.set(**{f"{name}scale": "log"})
            axes.autoscale_view()
            decades = np.ptp(np.log10(axis.get_view_interval()))
            subs = next(subs for least, subs in _TICKS if decades >= least)
            axis.set_major_locator(LogLocator(subs=subs, numticks=7))
            axis.set_major_formatter(FuncFormatter(_tick))
            axis.set_minor_locator(NullLocator())
    axes.set(xlabel=plot["xlabel"], ylabel=plot["ylabel"])
    axes.grid(color="#e8e8e8", linewidth=0.7)


def _with_legend(axes: Axes, plot: Record) -> None:
    _curves(axes, plot)
    if plot["series"]:
        axes.legend(
            fontsize=9.5,
            frameon=False,
            loc="upper right",
            bbox_to_anchor=(1.04, -0.19),
            ncols=_legend_columns(plot),
            handlelength=1.6,
            handletextpad=0.5,
            columnspacing=1.2,
        )


def _panel(axes: Axes, plot: Record) -> None:
    title, verdict = _shortened(plot["title"], _TITLE_LENGTH), plot.get("verdict")
    colour = _VERDICT_COLOURS.get(verdict or "", "#333333")
    axes.text(-0.34, 1.17, title, transform=axes.transAxes, size=9.5, weight="bold")
    axes.text(-0.34, 1.05, verdict or "", transform=axes.transAxes, size=9.5, color=colour)
    if not plot["series"]:
        remark = textwrap.fill(plot.get("remark", ""), _TITLE_LENGTH)
        axes.text(0.35, 0.5, remark, transform=axes.transAxes, ha="center", va="center", size=9)
        axes.set_axis_off()
        return
    _curves(axes, plot, [colour])
    axes.tick_params(labelsize=8.5)
    axes.xaxis.label.set_fontsize(9)
    axes.yaxis.label.set_fontsize(9)
    axes.legend(fontsize=8, frameon=False, handlelength=1.5, borderaxespad=0.1, labelspacing=0.2)


def _small_multiples(plots: Sequence[Record]) -> Figure:
    """Each panel has its own axes, so that no problem's scale can flatten another's."""
    across = min(len(plots), _PANELS_ACROSS)
    down = -(-len(plots) // across)
    figure = Figure(figsize=(_PANEL_INCHES[0] * across, _PANEL_INCHES[1] * down))
    for k, plot in enumerate(plots):
        row, column = divmod(k, across)
        box = ((column + 0.28) / across, (down - row - 0.8) / down, 0.68 / across, 0.6 / down)
        axes = figure.add_axes(box)
        _panel(axes, plot)
        _make_room_for_label(axes, column * _PANEL_INCHES[0])
    return figure


def draw(plots: Sequence[Record]) -> Figure:
    """Titled plots as a grid of panels; others side by side, with their legends underneath."""
    with mpl.rc_context(_STYLE):
        return _small_multiples(plots) if plots[0].get("title") else _side_by_side(plots)


def _side_by_side(plots: Sequence[Record]) -> Figure:
    legend = 0.6 + 0.21 * max(-(-len(plot["series"]) // _legend_columns(plot)) for plot in plots)
    width, height = 4.3 * len(plots), 2.8 + legend
    figure = Figure(figsize=(width, height))
    for k, plot in enumerate(plots):
        box = ((4.3 * k + 0.72) / width, (legend + 0.05) / height, 3.4 / width, 2.55 / height)
        axes = figure.add_axes(box)
        _with_legend(axes, plot)
        _make_room_for_label(axes, 4.3 * k)
    return figure


def image(plots: Sequence[Record], kind: str) -> bytes:
    buffer = io.BytesIO()
    blank = dict.fromkeys(("Creator", "Date", "Format", "Type") if kind == "svg" else ("Software",))
    with mpl.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # in SVG the browser supplies the glyphs
        draw(plots).savefig(buffer, format=kind, dpi=130, metadata=blank)
    return buffer.getvalue()


def inline_svg(plot: Record) -> str:
    """Markup for a page. Matplotlib has escaped the labels."""
    svg = image([plot], "svg").decode()
    svg = re.sub(
        r'<style.*?</style>| xmlns(:xlink)?="[^"]*"', "", svg[svg.index("<svg") :], flags=re.S
    )
    svg = re.sub(r'<g id="[^"]*"', "<g", svg)  # every figure would repeat the same ids
    return re.sub(r"\s+", " ", svg)
