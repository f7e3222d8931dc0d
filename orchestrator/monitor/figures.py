"""Figures for print. Importing this needs matplotlib, the optional extra `figures`."""

import textwrap
import warnings
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from orchestrator.monitor import layout
from orchestrator.monitor.reading.curves import LINEAR, TITLES, headline
from orchestrator.monitor.reading.members import Members
from orchestrator.monitor.reading.overlay import COLORS, Run
from p2p_agent.errors import InputError
from p2p_agent.files.atomic import replacing
from p2p_agent.quoting import printable

try:
    import matplotlib
    from matplotlib.axes import Axes
    from matplotlib.collections import LineCollection
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D
except ImportError:
    raise InputError("figures need matplotlib: pip install 'p2p-agent[figures]'") from None

_PANEL_INCHES = 3.3, 2.7  # a column of a two-column paper
_LINE_STYLES: dict[str, Literal["-", "--", ":"]] = {"solid": "-", "dash": "--", "dot": ":"}
_MAX_LABEL_CHARACTERS = 60


class Panel(NamedTuple):
    column: str
    title: str
    divisor: float = 1.0
    settled_by: int = 0  # what comes before this round may leave the top of the panel


class Drawing(NamedTuple):
    """A network, to stand before the curves."""

    members: Members
    attacked: Collection[int]


def usual_panels(runs: Sequence[Run]) -> list[Panel]:
    chosen = {name for run in runs for name in headline(run.curves)}
    return [Panel(name, title) for name, title in TITLES.items() if name in chosen]


def save(
    path: Path, runs: Sequence[Run], panels: Sequence[Panel], network: Drawing | None = None
) -> None:
    """The format is the one that `path` ends in."""
    count = len(panels) + (network is not None)
    across = min(len(runs), 4, 2 * count if max(len(run.label) for run in runs) < 24 else count)
    width, height = _PANEL_INCHES
    size = width * count, height + 0.2 * -(-len(runs) // across)
    # Type 42, because publishers refuse the default Type 3 fonts.
    with matplotlib.rc_context({"font.size": 9, "pdf.fonttype": 42}), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of a glyph that the font lacks, or an axis of all zeros
        figure = Figure(size, layout="constrained")
        axes = list(figure.subplots(1, count, squeeze=False)[0])
        if network is not None:
            _draw_network(axes.pop(0), network)
        for ax, panel in zip(axes, panels, strict=True):
            _draw_curves(ax, runs, panel)
        legend = figure.legend(
            [Line2D([], [], color=run.color, linestyle=_LINE_STYLES[run.dash]) for run in runs],
            [
                textwrap.fill(printable(run.label), _MAX_LABEL_CHARACTERS, max_lines=2)
                for run in runs
            ],
            loc="outside lower center",
            ncols=across,
            frameon=False,
        )
        for text in legend.get_texts():
            text.set_parse_math(False)
        with replacing(path) as file:
            figure.savefig(file, format=path.suffix[1:].lower(), dpi=200, bbox_inches="tight")


def _draw_curves(ax: Axes, runs: Sequence[Run], panel: Panel) -> None:
    top = 0.0
    for run in runs:
        if panel.column in run.curves:
            rounds = np.array(run.curves["round"], float)
            values = np.array(run.curves[panel.column], float) / panel.divisor
            top = np.nanmax(values[rounds >= panel.settled_by], initial=top)
            ax.plot(
                rounds,
                values,
                color=run.color,
                linestyle=_LINE_STYLES[run.dash],
                linewidth=1.4,
                marker="." if len(values) == 1 else "",
            )
    if panel.column not in LINEAR:
        ax.set_yscale("log", nonpositive="mask")
    if panel.settled_by and top:
        ax.set_ylim(0.8 * ax.dataLim.minposy, 2 * top)
    ax.set(xlabel="round", ylabel=panel.title)
    ax.set_xlim(left=0)
    ax.locator_params(axis="x", nbins=5, integer=True)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="0.9", linewidth=0.6)


def _draw_network(ax: Axes, network: Drawing) -> None:
    members = network.members.in_order
    pairs = layout.edges(members)
    points = layout.positions(members, pairs) * [1, -1]
    ax.add_collection(LineCollection(list(points[pairs]), colors="0.8", linewidths=0.4, zorder=0))
    attacked = np.isin([member.id for member in members], list(network.attacked))
    area = min(50, 4000 / max(1, len(members)))
    for chosen, marker, color, word in (
        (~attacked, "o", "0.45", "honest"),
        (attacked, "D", COLORS[1], "attacked"),
    ):
        x, y = points[chosen].T
        ax.scatter(x, y, area, color, marker=marker, linewidths=0, label=f"{len(x):,} {word}")
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=2, frameon=False, handletextpad=0)
    ax.set_aspect("equal")
    ax.set_axis_off()
