"""A comparison's table as an SVG picture, from pale for the best entry to dark for the worst."""

from collections.abc import Callable
from html import escape

import numpy as np

from orchestrator.experiments.table import Comparison

_RAMP = np.array([[255, 250, 235], [254, 204, 120], [232, 104, 58], [128, 16, 48]])
_NO_VALUE = (70, 70, 76)
_WIDTH, _HEIGHT, _LETTER, _MARGIN, _TOP = 132, 28, 7.2, 16, 68


def heatmap(table: Comparison) -> str:
    left = _MARGIN + 10 + round(_LETTER * max(map(len, [table.corner, *table.rows])))
    title, _, method = table.caption.partition(": ")
    scale = "Darker is worse" + ("" if table.rising else ", on a log scale")
    subtitle = f"{method.capitalize()} {scale}; bold is the best of its row."
    text_width = round(_LETTER * max(len(title), len(subtitle)))
    longest = max(len(entry.text) for row in table.rows.values() for entry in row)
    step = max(_WIDTH, round(_LETTER * longest) + 8)
    width = max(left + step * len(table.columns), _MARGIN + text_width) + _MARGIN
    height = _TOP + _HEIGHT * len(table.rows) + 10 + _MARGIN
    shapes = [
        f'<rect width="{width}" height="{height}" fill="white"/>',
        _text(_MARGIN, 20, title, "start", bold=True),
        _text(_MARGIN, 38, subtitle, "start", "#555"),
        _text(left - 10, _TOP, table.corner, "end", "#555"),
        *(_text(left + step * (i + 0.5), _TOP, name) for i, name in enumerate(table.columns)),
    ]
    badness = _scale(table)
    for line, (row, entries) in enumerate(table.rows.items()):
        y = _TOP + 10 + _HEIGHT * line
        shapes.append(_text(left - 10, y + 18, row, "end"))
        for column, entry in enumerate(entries):
            x = left + step * column
            level = 1.0 if entry.mean is None else badness(entry.mean)
            stops = np.linspace(0, 1, len(_RAMP))
            shade = tuple(round(np.interp(level, stops, channel)) for channel in _RAMP.T)
            best = entry.mean is not None and entry.mean == table.best(row)
            ink = "white" if level > 0.7 else "black"
            shapes += [
                f'<rect x="{x}" y="{y}" width="{step - 2}" height="{_HEIGHT - 2}" '
                f'fill="rgb{_NO_VALUE if entry.mean is None else shade}"/>',
                _text(x + step / 2, y + 18, entry.text, ink=ink, bold=best),
            ]
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" '
        'font-family="Helvetica, Arial, sans-serif" font-size="13">\n'
        + "\n".join(shapes)
        + "\n</svg>\n"
    )


def _scale(table: Comparison) -> Callable[[float], float]:
    """0 for the best entry, and 1 for any that is no better than the start."""

    def loss(value: float) -> float:
        return -value if table.rising else float(np.log(max(value, 1e-16)))

    losses = [loss(e.mean) for row in table.rows.values() for e in row if e.mean is not None]
    best = min(losses, default=0)
    worst = max(losses, default=0) if table.start is None else loss(table.start)
    if worst <= best:
        return lambda value: float(table.start is not None)
    return lambda value: min(1, (loss(value) - best) / (worst - best))


def _text(
    x: float, y: float, text: str, anchor: str = "middle", ink: str = "black", bold: bool = False
) -> str:
    style = f'text-anchor="{anchor}" fill="{ink}" font-weight="{"bold" if bold else "normal"}"'
    return f'<text x="{x}" y="{y}" {style}>{escape(text)}</text>'
