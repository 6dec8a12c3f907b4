"""Estimates with their intervals: coefficients, and a variable's effect on the mean."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...arrays import Floats, Ints, Mask
from ...checks import check_count
from ..layout import Layout
from .canvas import BLUE, GREY, ORANGE, Canvas

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_DOTS = 100
# An interval that reaches this many times as far as the typical one is not drawn to scale.
_FAR, _UNSEEN = 10.0, 0.02
_COLOURS = (BLUE, ORANGE, "#3b8b5a", "#8e4a9e", "#b03a3a", "#555555")
_LINES, _MARKERS = ("-", "--", ":", "-."), "os^Dv"


def plot_coefficients(
    frame: pd.DataFrame,
    slopes: Mask,
    dots: tuple[Floats, Floats],
    spread: Callable[[Ints], Floats] | None,
    ratio: str | None,
    top: int,
    alpha: float,
    layout: Layout,
    canvas: Canvas,
) -> Figure:
    """Draw each coefficient with its interval.

    `dots` are the leading candidates' weights (k,) and coefficients (k, p).

    With `spread`, which gives columns' standard deviations, effects are for one of those.
    With the name of a `ratio`, they are exponentiated.
    """
    check_count("top", top)
    columns, part = np.array(layout.places(frame.index), dtype=int), ""
    if layout.keep is None:
        eligible = columns[(frame["coef"].notna().to_numpy() & (slopes | ~slopes.any()))[columns]]
        columns = np.sort(
            eligible[np.argsort(-frame["weight"].to_numpy()[eligible], kind="stable")[:top]]
        )
        part = f" ({len(columns)} of {len(eligible):,} with weight)" * (
            len(columns) < len(eligible)
        )
    unit = np.ones(len(columns)) if spread is None else spread(columns)
    values = frame[["coef", "ci_lower", "ci_upper"]].to_numpy()[columns].T * unit
    low, high, far, unseen = _range(values, _FAR if spread is None else np.inf)
    shown: Callable[[Any], Any] = (
        np.asarray if ratio is None else lambda v: np.exp(np.clip(v, -700, 700))
    )

    ax, place, _ = canvas.rows(layout.readable(frame.index[columns]), 9)
    if ratio is not None:
        _log_axis(ax, "x", high - low, canvas)
    else:
        ax.locator_params(axis="x", nbins=max(int(canvas.letters / 9), 3))
    ax.set_xlim(shown(low), shown(high))
    ax.axvline(shown(0.0), color=GREY, linewidth=0.8)
    (weights, params), scale = dots, (canvas.size / 9) ** 2
    ax.scatter(
        shown(np.where(far, np.nan, params[:, columns] * unit)).ravel(),
        np.tile(place + 0.35, len(weights)),
        np.repeat(scale * (4 + 50 * weights / weights.max(initial=1e-300)), len(columns)),
        color=ORANGE,
        alpha=0.4,
        linewidths=0,
        label="Candidates, by weight",
    )
    coef, lower, upper = shown(np.where(far, np.nan, values))
    lower, upper = _to_edges(ax, "x", place - 0.15, lower, upper, BLUE)
    ax.hlines(place - 0.15, lower, upper, color=BLUE, linewidth=1.2)
    label = f"Average, {100 * (1 - alpha):g}% interval"
    ax.plot(coef, place - 0.15, "o", color=BLUE, markersize=canvas.size / 2, label=label)
    for i in np.flatnonzero(far | unseen | np.isnan(values[0])):
        _write(ax, canvas, place[i], values[0, i], shown(values[:, i]), far[i], high > -low)
    columns_of_legend = 1 + (canvas.letters > 60)
    ax.legend(
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=columns_of_legend,
        frameon=False,
        fontsize=canvas.size,
        borderaxespad=0,
    )
    name = "Coefficient" if ratio is None else ratio.capitalize()
    return canvas.finish(name + " for one standard deviation" * (spread is not None) + part)


def _range(values: Floats, times: float) -> tuple[float, float, Mask, Mask]:
    """The axis that suits most of (3, k) estimates and limits; those beyond it, or lost on it."""
    values = np.nan_to_num(values, posinf=0.0, neginf=0.0)
    reach = np.abs(values).max(axis=0, initial=0)
    typical = np.quantile(reach[reach > 0], 0.5, method="lower") if reach.any() else 1.0
    far = reach > times * typical
    low, high = values[:, ~far].min(initial=0), values[:, ~far].max(initial=0)
    span = high - low or 1.0
    return low - 0.06 * span, high + 0.06 * span, far, (reach > 0) & (reach < _UNSEEN * span)


def _fit_finite(ax: Any, values: Floats) -> None:
    """If some values are infinite, fix the vertical axis well beyond the others."""
    finite = values[np.isfinite(values)]
    if np.isinf(values).any() and len(finite):
        margin = 0.25 * (np.ptp(finite) or 1.0)
        ax.set_ylim(finite.min() - margin, finite.max() + margin)


def _to_edges(
    ax: Any, axis: str, places: Any, lower: Floats, upper: Floats, colour: str
) -> tuple[Floats, Floats]:
    """Return the limits with infinite ones at the edges of the axis, where arrowheads mark them."""
    if not np.isinf([lower, upper]).any():
        return lower, upper
    edges = getattr(ax, f"get_{axis}lim")()
    markers = "<>" if axis == "x" else "v^"
    for limits, edge, marker in zip((lower, upper), edges, markers, strict=True):
        unbounded = np.asarray(places)[np.isinf(limits)]
        along = np.full(len(unbounded), edge)
        points = (along, unbounded) if axis == "x" else (unbounded, along)
        ax.scatter(*points, s=12, marker=marker, color=colour, clip_on=False)
    return np.where(np.isinf(lower), edges[0], lower), np.where(np.isinf(upper), edges[1], upper)


def _write(
    ax: Any, canvas: Canvas, place: float, coef: float, values: Floats, far: bool, right: bool
) -> None:
    """In figures, an estimate that the axis cannot show."""
    exact = (
        3 if far else 2 + max(0, int(-np.log10(abs(coef) + 1e-300))) * (abs(values[0] - 1) < 0.1)
    )
    estimate, lower, upper = (f"{value:.{min(exact, 8)}g}" for value in values)
    text = "excluded" if np.isnan(coef) else estimate + f" [{lower}, {upper}]" * (lower != "nan")
    if far:
        right = coef > 0
        text = f"{text} \N{RIGHTWARDS ARROW}" if right else f"\N{LEFTWARDS ARROW} {text}"
    ax.text(
        float(right), place, text, transform=ax.get_yaxis_transform(), size=canvas.size - 1.5,
        ha="right" if right else "left", va="center", color=BLUE, in_layout=False,
        bbox={"color": "white", "pad": 0.3, "alpha": 0.8},
    )  # fmt: skip


def _log_axis(ax: Any, axis: str, span: float, canvas: Canvas) -> None:
    """Ticks are plain numbers, also where the axis covers less than a decade."""
    from matplotlib import ticker

    getattr(ax, f"set_{axis}scale")("log")
    scale, room = getattr(ax, f"{axis}axis"), max(int(canvas.letters / 7), 3)
    decades = span / np.log(10)
    steps = (1, 2, 5) if 3 * decades <= room + 1 else (1, 3) if 2 * decades <= room + 1 else (1,)
    scale.set_major_locator(
        ticker.MaxNLocator(room, steps=[1, 2, 5, 10])
        if decades < 0.8
        else ticker.LogLocator(subs=steps, numticks=None if len(steps) > 1 else room)
    )
    scale.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    scale.set_minor_locator(ticker.NullLocator())


def plot_effect(
    curves: dict[str, pd.DataFrame],
    names: tuple[str, str, str],
    discrete: bool,
    ratio: bool,
    canvas: Canvas,
) -> Figure:
    """Each curve has a mean and two limits. `names` are those of x, y and the curves."""
    first = next(iter(curves.values()))
    ax = canvas.open(max(0.62 * canvas.width, 2.6) + 0.14 * len(curves) * (len(curves) > 1))
    if not ratio:
        _fit_finite(ax, pd.concat(curves.values()).to_numpy())
    for i, (label, curve) in enumerate(curves.items()):
        style = {"color": _COLOURS[i % len(_COLOURS)], "label": canvas.wrap(label, 0.7)}
        mean, lower, upper = curve.to_numpy().T
        if discrete:
            x = np.arange(len(curve)) + 0.6 * (i - (len(curves) - 1) / 2) / len(curves)
            lower, upper = _to_edges(ax, "y", x, lower, upper, style["color"])
            ax.vlines(x, lower, upper, color=style["color"], linewidth=1.2)
            ax.plot(x, mean, _MARKERS[i % len(_MARKERS)], markersize=canvas.size / 2, **style)
        else:
            lower, upper = _to_edges(ax, "y", curve.index, lower, upper, style["color"])
            ax.fill_between(
                curve.index, lower, upper, color=style["color"], alpha=0.18, linewidth=0
            )
            ax.plot(curve.index, mean, linestyle=_LINES[i % len(_LINES)], **style)
    if discrete:
        upright = len(first) > canvas.letters / 9
        share = 0.4 if upright else 0.75 / len(first)
        ax.set_xticks(
            range(len(first)), [canvas.wrap(v, share) for v in first.index], rotation=90 * upright
        )
        ax.set_xlim(-0.5, len(first) - 0.5)
    if ratio:
        logs = np.log(pd.concat(curves.values()).to_numpy())
        _log_axis(ax, "y", np.nanmax(logs) - np.nanmin(logs), canvas)
        ax.axhline(1, color=GREY, linewidth=0.8)
    if len(curves) > 1:
        ax.legend(
            ax.lines[: len(curves)], [line.get_label() for line in ax.lines[: len(curves)]],
            title=canvas.wrap(names[2], 0.7), loc="lower left", bbox_to_anchor=(0, 1),
            frameon=False, fontsize=canvas.size, title_fontsize=canvas.size, alignment="left",
            ncols=max(1, int(canvas.letters / (max(map(len, curves)) + 9))),
        )  # fmt: skip
    return canvas.finish(*names[:2])


def plot_event_study(
    frame: pd.DataFrame, time: str, ratio: str | None, alpha: float, canvas: Canvas
) -> Figure:
    """`frame` has, by period, an estimate, its limits, and whether it is a reference."""
    ax, numeric = canvas.open(max(0.62 * canvas.width, 2.6)), frame.index.dtype.kind in "iuf"
    numeric = numeric and bool(np.isfinite(frame.index).all())
    x, base = (
        frame.index.to_numpy() if numeric else np.arange(len(frame)),
        frame["reference"].to_numpy(),
    )
    values = frame[["coef", "lower", "upper"]].to_numpy(float).T
    if ratio is not None:
        _log_axis(ax, "y", np.nanmax(values) - np.nanmin(values), canvas)
    coef, lower, upper = values if ratio is None else np.exp(np.clip(values, -700, 700))
    style = {"color": BLUE, "markersize": canvas.size / 2}
    ax.plot(x[~base], coef[~base], "o", label=f"Estimate, {100 * (1 - alpha):g}% interval", **style)
    _fit_finite(ax, np.r_[coef, lower, upper, 0.0])
    lower, upper = _to_edges(ax, "y", x, lower, upper, BLUE)
    ax.vlines(x[~base], lower[~base], upper[~base], color=BLUE, linewidth=1.2)
    if base.any():
        ax.plot(
            x[base], coef[base], "o", markerfacecolor="white", label="Reference period", **style
        )
    for period in x[base]:
        ax.axvline(period, color=GREY, linewidth=0.8, linestyle=":", zorder=0)
    ax.axhline(float(ratio is not None), color=GREY, linewidth=0.8, zorder=0)
    if not numeric:
        labels = [str(period).removesuffix(" 00:00:00") for period in frame.index]
        step = 1 + len(x) // canvas.most_columns
        ax.set_xticks(x[::step], [canvas.wrap(label, 0.4) for label in labels[::step]], rotation=90)
    else:
        ax.locator_params(
            axis="x", integer=bool((x == np.rint(x)).all()), nbins=int(canvas.letters / 6)
        )
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False, fontsize=canvas.size)
    return canvas.finish(time, "Coefficient" if ratio is None else ratio.capitalize())


def plot_calibration(sets: dict[str, pd.DataFrame], name: str, canvas: Canvas) -> Figure:
    """Each set has the predicted and observed means of some groups of rows, and two limits.

    There are several for a response with levels.
    """
    ax = canvas.open(min(0.9 * canvas.width, 5.0))
    for i, (label, points) in enumerate(sets.items()):
        (x, y, lower, upper), colour = points.to_numpy().T, _COLOURS[i % len(_COLOURS)]
        ax.vlines(x, lower, upper, color=colour, linewidth=1.2)
        marker, label = _MARKERS[i % len(_MARKERS)], canvas.wrap(label, 0.4)
        ax.plot(x, y, marker, color=colour, markersize=canvas.size / 2, label=label)
    if len(sets) > 1:
        title, name = canvas.wrap(name, 0.4), "probability"
        ax.legend(title=title, frameon=False, fontsize=canvas.size, title_fontsize=canvas.size)
    values = pd.concat(sets.values()).to_numpy()[:, :2]
    ends = [values.min(), values.max()]
    ax.plot(ends, ends, color=GREY, linewidth=0.8, linestyle="--", zorder=0)
    return canvas.finish(f"Predicted {name}", f"Observed {name}")
