"""The charts. Each is a Matplotlib figure that needs no display."""

from __future__ import annotations

import io
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.dates import DateFormatter, DayLocator, date2num
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from fairrec_spark.record import Record, Tuned
from fairrec_spark.stats.measured import PRODUCT_KINDS, Measured
from fairrec_spark.stats.seller_totals import SellerTotals

# Okabe and Ito's colours, which colour-blind readers can tell apart; each method also has its own marker.
STYLES = {
    "fairrec": ("FairRec", "#0072B2", "o"),
    "top-k": ("Plain top-k", "#D55E00", "s"),
    "random-k": ("Random-k", "#009E73", "^"),
    "mixed-k": ("Mixed-k", "#CC79A7", "D"),
    "poorest-k": ("Poorest-k", "#8A6D00", "v"),
}
WIDEST = 3.0  # An interval is cut off at a gain of 300%, so that it does not squeeze the others.
SWEEP_CHARTS = {
    "satisfied_producers": "Share at or above the floor (H)",
    "exposure_entropy": "Evenness of exposure (Z)",
    "exposure_loss": "Exposure lost against top-k (L)",
    "mean_envy": "Envy of other lists (Y)",
    "mean_utility": "Mean utility",
    "utility_std": "Spread of utility",
}


def _axes(x: str, y: str) -> tuple[Figure, Any]:
    figure = Figure((4.6, 3.4))
    figure.subplots_adjust(0.17, 0.15, 0.95, 0.96)
    axes = figure.subplots()
    axes.set(xlabel=x, ylabel=y, axisbelow=True)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#e8e8e8")
    return figure, axes


def style_of(record: Record) -> tuple[str, str, str]:
    """The name, colour and marker of a run's own lists."""
    return ("Top-k within the rules", *STYLES["fairrec"][1:]) if record.limits_top_k else STYLES[record.method]


def svg(figure: Figure) -> str:
    """The figure as an element for a page."""
    text = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(text, format="svg", metadata={"Date": None, "Creator": None, "Type": None, "Format": None})
    return text.getvalue()[text.getvalue().index("<svg") :]


def lorenz(record: Record) -> Figure:
    figure, axes = _axes("Products, from least to most shown", "Their share of all recommendations")
    axes.plot([0, 1], [0, 1], ":", color="#777777", label="Perfectly even")
    assert record.view
    curves = {style_of(record): record.view.lorenz, STYLES["top-k"]: record.view.top_k_lorenz}
    for (name, colour, _), shares in curves.items():
        axes.plot(np.linspace(0, 1, len(shares)), shares, color=colour, linewidth=2, label=name)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    axes.legend(frameon=False, loc="upper left")
    return figure


def utility(record: Record) -> Figure:
    figure, axes = _axes("Value kept of the customer's own top k", "Share of customers")
    assert record.view
    counts = np.array(record.view.utility_histogram)
    (name, colour, _) = style_of(record)
    shares = counts / max(counts.sum(), 1)
    width = 1 / len(counts)
    axes.bar(np.arange(len(counts)) * width, shares, width, align="edge", color=colour, edgecolor="white", label=name)
    if not record.is_plain_top_k:
        axes.axvline(1, color=STYLES["top-k"][1], linewidth=2, label="Plain top-k: everyone at 100%")
    height = 1.3 * shares.max() or 1
    axes.set(xlim=(0, 1.02), ylim=(0, height))  # with room for the legend
    axes.set_yticks([tick for tick in axes.get_yticks() if tick <= min(height, 1.001)])
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.legend(frameon=False, loc="upper left")
    return figure


def attention(record: Record) -> Figure:
    figure, axes = _axes(f"{record.options.floor_by.capitalize()}s, from least to most", "Times their floor")
    assert record.view
    curves = record.view.against_floor
    colour = style_of(record)[1]
    axes.axhline(1, color="#777777", linestyle=":", label="The floor")
    for name, label, style in (
        ("exposure", "Lists that show them", {"color": colour, "linestyle": "--"}),
        ("attention", "Weighted by place", {"color": colour, "linewidth": 2}),
        ("top_k_attention", "The same under top-k", {"color": STYLES["top-k"][1], "linewidth": 2}),
    ):
        axes.plot(np.linspace(0, 1, len(curves[name])), curves[name], label=label, **style)
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.set_ylim(-0.05, 2.2 * max(curves["exposure"][50], 1))
    axes.legend(frameon=False, loc="upper left", fontsize=9)
    return figure


def trend(records: Sequence[Record], metric: str, label: str) -> Figure:
    figure, axes = _axes("Night", label)
    dates = [record.run_date for record in records]
    for key, name, method in (("metrics", "These lists", "fairrec"), ("top_k_metrics", "Plain top-k", "top-k")):
        values = np.array([getattr(record, key)[metric] for record in records], float)
        axes.plot(dates, values, color=STYLES[method][1], marker=STYLES[method][2], markersize=4, label=name)
    axes.xaxis.set_major_locator(DayLocator(interval=(dates[-1] - dates[0]).days // 5 + 1))
    axes.xaxis.set_major_formatter(DateFormatter("%d %b"))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.set_ylim(0, 1.05)
    axes.legend(frameon=False)
    return figure


def sweep(points: Sequence[dict[str, Any]], along: str, metric: str) -> Figure:
    """One metric against "k" or "alpha", for points that agree in the other."""
    figure, axes = _axes(
        "Products per list (k)" if along == "k" else "Strength of the floor (alpha)", SWEEP_CHARTS[metric]
    )
    for method, (name, colour, marker) in STYLES.items():
        series = sorted((point[along], point[metric]) for point in points if point["method"] == method)
        if series:
            x, y = np.array(series, float).T
            axes.plot(
                x, y, color=colour, marker=marker, markersize=4, label=name, zorder=3 if method == "fairrec" else 2
            )
    if along == "k":
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    figure.subplots_adjust(left=0.2, top=0.85)
    figure.legend(loc="upper center", ncols=3, fontsize=9, frameon=False)
    return figure


def contenders(tuned: Tuned, names: Mapping[str, str]) -> Figure:
    """What each kind of list would have sold, with the interval of its gain over top-k."""
    figure, axes = _axes("Purchases that the lists held", "")
    figure.set_size_inches(7, 2.9)
    figure.subplots_adjust(left=0.32, bottom=0.18)
    colours = {"most": "#8A94A3", "recently": "#8A94A3", "top": STYLES["top-k"][1], "fair": STYLES["fairrec"][1]}
    for row, (name, each) in enumerate(tuned.lists.items()):
        axes.barh(row, each.purchases, color=colours[name.split("-")[0]], alpha=1 if "tuned" in name else 0.55)
        margin = each.gain.high - each.gain.estimate
        if margin:
            axes.errorbar(each.purchases, row, xerr=margin, color="#1c2430", capsize=3)
    axes.axvline(tuned.lists["top-k"].purchases, color="#1c2430", linestyle=":")
    axes.set_yticks(range(len(tuned.lists)), [names[name] for name in tuned.lists])
    axes.set_xlim(left=0)
    axes.invert_yaxis()
    axes.grid(False, axis="y")
    return figure


def trials(tuned: Tuned, labels: Sequence[str]) -> Figure:
    """What each setting sold in the windows that chose."""
    figure, axes = _axes("Purchases that the lists held", "")
    figure.set_size_inches(8, 0.8 + 0.28 * len(labels))
    figure.set_layout_engine("constrained")
    colours = [STYLES["fairrec"][1] if trial.setting == tuned.chosen else "#8A94A3" for trial in tuned.trials]
    axes.barh(labels, [trial.purchases for trial in tuned.trials], color=colours)
    axes.axvline(tuned.trials[0].purchases, color="#1c2430", linestyle=":")
    axes.invert_yaxis()
    axes.grid(False, axis="y")
    return figure


def purchases(fair: Sequence[dict[str, Any]], points: Sequence[dict[str, Any]]) -> Figure:
    """Held-out purchases against the floor. The baselines among the `points` have none, and so are level lines."""
    noun = "First purchases" if "repeat_hits" in fair[0] else "Purchases"
    figure, axes = _axes("The floor: the least number of lists for each product", f"{noun} that the lists held")
    figure.set_size_inches(7, 3.5)
    figure.subplots_adjust(left=0.12, bottom=0.2)
    floors, hits, low, high = (
        np.array([each[name] for each in fair]) for name in ("floor", "hits", "hits_low", "hits_high")
    )
    name, colour, marker = STYLES["fairrec"]
    axes.errorbar(floors, hits, (hits - low, high - hits), color=colour, marker=marker, capsize=4, label=name, zorder=3)
    levels = {
        each["method"]: each["hits"] for each in points if each["k"] == fair[0]["k"] and each["method"] != "fairrec"
    }
    for method, level in (levels | {"top-k": fair[0]["top_k_hits"]}).items():
        axes.axhline(level, color=STYLES[method][1], linestyle="--", label=STYLES[method][0])
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    if len(set(floors)) == len(floors) <= 8:
        axes.set_xticks(floors, [f"{each['floor']:,}\nalpha {each['alpha']:g}" for each in fair])
    axes.set_ylim(0, 1.15 * max(high.max(), fair[0]["top_k_hits"], 1))
    axes.legend(frameon=False, loc="lower left", ncols=3, fontsize=9)
    return figure


def intervals(found: Measured, names: Mapping[str, str]) -> Figure | None:
    """Each difference as a share of the second campaign's figure, where that has any."""
    drawn = {name: each for name, each in found.differences.items() if None not in (each.change, each.change_high)}
    if not drawn:
        return None
    # Few purchases make wide intervals, which would squeeze the others to dots on a shared scale.
    by_kind = [name for name in drawn if name.removesuffix("_purchases") in PRODUCT_KINDS]
    panels = [panel for panel in ([name for name in drawn if name not in by_kind], by_kind) if panel]
    figure = Figure((7.6, 0.6 * len(panels) + 0.36 * len(drawn)), layout="constrained")
    grid = figure.subplots(len(panels), squeeze=False, height_ratios=list(map(len, panels)))
    for axes, panel in zip(grid[:, 0], panels, strict=True):
        for row, each in enumerate(map(drawn.__getitem__, panel)):
            colour = STYLES["fairrec" if each.low > 0 else "top-k"][1] if each.is_shown else "#556070"
            axes.plot([each.change_low, each.change_high], [row, row], color=colour, linewidth=2.5)
            axes.plot(each.change, row, "o", color=colour, markersize=7)
        axes.axvline(0, color="#1c2430", linewidth=1)
        axes.set_xlim(right=min(axes.get_xlim()[1], max(WIDEST, *(1.2 * (drawn[name].change or 0) for name in panel))))
        axes.set_yticks(range(len(panel)), [names[name] for name in panel])
        axes.set(ylim=(len(panel) - 0.5, -0.5), axisbelow=True)
        axes.xaxis.set_major_formatter(PercentFormatter(1))
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(axis="x", color="#e8e8e8")
    axes.set_xlabel(f"Change against {str(found.against)[:30]!r}", parse_math=False)
    return figure


def by_week(found: Measured) -> list[Figure]:
    """What the lists sold in each week, and how many were shown. An open week is pale."""
    weeks = found.weeks
    sold = (
        ("list_purchases", "Bought from the lists")
        if weeks[0].list_revenue is None
        else ("list_revenue", "Revenue from the lists")
    )
    shown = ("products_shown", "Products shown") if found.sellers.are_products else ("sellers_shown", "Sellers shown")
    figures = []
    for name, label in (sold, shown):
        figure, axes = _axes("Week of", label)
        figure.set_size_inches(4.6, 2.8)
        figure.set_layout_engine("constrained")
        colours = ["#9CC8E3" if week.is_open and name == sold[0] else STYLES["fairrec"][1] for week in weeks]
        mondays = [week.week for week in weeks]
        axes.bar(mondays, [getattr(week, name) for week in weeks], 5, color=colours)
        axes.set_xticks(mondays[:: len(mondays) // 6 + 1])
        axes.set_xlim(date2num(mondays[0]) - 7, date2num(mondays[-1]) + 7)
        axes.set_ylim(0, max(axes.get_ylim()[1], 1))
        axes.xaxis.set_major_formatter(DateFormatter("%d %b"))
        axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
        axes.yaxis.set_major_formatter("{x:,.2f}" if name == "list_revenue" else "{x:,.0f}")
        axes.grid(False, axis="x")
        figures.append(figure)
    return figures


def by_night(found: SellerTotals) -> Figure:
    """What a seller got on each night, against what was promised."""
    figure, axes = _axes("Mail", "Weighted by place" if found.counts_attention else "Recommendations")
    figure.set_size_inches(7, 2.9)
    figure.subplots_adjust(left=0.12, bottom=0.18)
    nights = found.nights
    dates = nights.run_date.tolist()
    axes.bar(dates, nights.attention, color=STYLES["fairrec"][1], label="Sent")
    axes.hlines(
        nights.floor, date2num(dates) - 0.4, date2num(dates) + 0.4, color="#1c2430", linewidth=2, label="Promised"
    )
    axes.xaxis.set_major_locator(DayLocator(interval=(dates[-1] - dates[0]).days // 7 + 1))
    axes.xaxis.set_major_formatter(DateFormatter("%d %b"))
    axes.set_ylim(0, 1.25 * max(nights.attention.max(), nights.floor.max(), 1))
    axes.grid(False, axis="x")
    axes.legend(frameon=False, ncols=2, loc="upper left")
    return figure
