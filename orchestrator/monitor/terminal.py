"""The view for a terminal: one screen, redrawn in place.

Everything is built from `Text`, which takes no markup, and others' words pass through `printable`.
"""

import math
from collections.abc import Iterator, Sequence

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Column, Table
from rich.text import Text

from orchestrator.monitor import words
from orchestrator.monitor.reading.curves import LINEAR, TITLES, headline, read_curves
from orchestrator.monitor.reading.events import condensed
from orchestrator.monitor.reading.watcher import Row, Watcher
from p2p_agent.graphs.ids import format_ids, name_shortened
from p2p_agent.quoting import printable

_LABEL = 14
_MAX_WIDTH = 120
_MAX_EVENTS = 3
_MAX_UNCOUNTED = 8
_POISONED = "bold magenta"
_STYLES = {
    **dict.fromkeys(("running", "finished"), "green"),
    **dict.fromkeys(("starting", "unseen", "closing"), "dim"),
    **dict.fromkeys(("waiting", "interrupted", "degraded"), "yellow"),
    **dict.fromkeys(("slow", "silent"), "bold yellow"),
}


class Terminal:
    """With `brief_end` the last frame is only the top, since a summary will follow it."""

    def __init__(self, watcher: Watcher, address: str | None, brief_end: bool) -> None:
        self._watcher, self._address, self._brief_end = watcher, address, brief_end
        self._console = Console()
        self._live = Live(
            console=self._console, auto_refresh=False, redirect_stdout=False, redirect_stderr=False
        )

    def draw(self, last: bool) -> None:
        try:
            self._live.start()
            self._watcher.events.read()
            brief = last and self._brief_end
            frame = screen(self._watcher, self._console, self._address, brief)
            self._live.update(frame, refresh=not last)
        finally:
            if last:
                self._live.stop()


def screen(watcher: Watcher, console: Console, address: str | None, brief: bool = False) -> Group:
    width, height = min(_MAX_WIDTH, console.width), console.height - 1
    top = [_heading(watcher), _bar(watcher, width)]
    top += _trends(watcher, width, console.options.ascii_only)
    if brief:
        return Group(*top)
    top += _verdicts(watcher)
    if address:
        top.append(_labelled("page", address, "underline"))
    events = list(condensed(watcher.events.recent))[-_MAX_EVENTS:]
    bottom = [_line((words.telling(event, watcher), "dim")) for event in events]
    room = height - len(top) - len(bottom) - 3
    # The last line is empty, so that an echoed ^C does not wrap and shift the frame.
    if room < 3:
        return Group(*(top + bottom)[:height], Text())
    return Group(*top, Text(), *_agents(watcher, room, width), Text(), *bottom, Text())


def _line(*parts: tuple[str, str]) -> Text:
    safe = ((printable(text), style) for text, style in parts)
    return Text.assemble(*safe, no_wrap=True, overflow="ellipsis")


def _labelled(label: str, text: str, style: str) -> Text:
    return _line((label.ljust(_LABEL), "dim"), (text, style))


def _heading(watcher: Watcher) -> RenderableType:
    status = watcher.status
    state = status.status.upper(), f"bold {_STYLES.get(status.status, 'red')}"
    if status.stale_s:
        state = f"STALE for {words.duration(status.stale_s)}", "bold reverse red"
    nodes = len(status.nodes)
    size = f", {len(status.ids):,} agents on {nodes} node{'s' * (nodes > 1)}" * bool(nodes)
    return _line(state, (f"  {watcher.title}  ", "bold"), (f"{status.algorithm}{size}", "dim"))


def _bar(watcher: Watcher, width: int) -> RenderableType:
    status = watcher.status
    text = f"{status.round / max(1, status.rounds):4.0%}  " + "  ".join(words.progress(status))
    length = max(5, width - max(48, len(text) + 1))
    style = "dim" if status.stale_s else "cyan"
    bar = ProgressBar(max(1, status.rounds), status.round, length, complete_style=style)
    grid = Table.grid(Column(width=length + 1), Column(no_wrap=True))
    grid.add_row(bar, _line((text, "")))
    return grid


def sparkline(values: Sequence[float | None], length: int, log: bool, ascii_only: bool) -> str:
    bars = "_.-=*#" if ascii_only else "▁▂▃▄▅▆▇█"
    if len(values) > length:
        values = [values[round(i * (len(values) - 1) / (length - 1))] for i in range(length)]
    heights = [(math.log(v) if v and v > 0 else None) if log else v for v in values]
    known = [height for height in heights if height is not None]
    low = min(known, default=0.0)
    span = max(known, default=0.0) - low or 1.0
    top = len(bars) - 1
    return "".join(" " if h is None else bars[round(top * (h - low) / span)] for h in heights)


def _trends(watcher: Watcher, width: int, ascii_only: bool) -> Iterator[Text]:
    length = max(2, width - _LABEL - 11)
    curves = read_curves(watcher.folder, 2 * length)
    for name in headline(watcher.status.metrics):
        trend = sparkline(curves.get(name, []), length, name not in LINEAR, ascii_only)
        value = words.number(watcher.status.metrics[name])
        yield _line((TITLES[name].ljust(_LABEL), "dim"), (f"{value:<10}", "bold"), (trend, "cyan"))


def _verdicts(watcher: Watcher) -> Iterator[Text]:
    def call(agents: list[int]) -> str:
        if len(agents) > _MAX_UNCOUNTED:  # the end of the line may be cut off
            return f"{len(agents):,} agents: {format_ids(agents)}"
        return watcher.members.call(agents)

    status = watcher.status
    if not status.ended:
        barrier = watcher.barrier()
        yield _labelled("held up by", barrier or "nobody", "bold yellow" if barrier else "")
    if lost := status.in_state("lost"):
        yield _labelled("lost", call(lost), "bold red")
    suspects = status.having("suspect")
    if any(score is not None for score in status.column("score")):
        text, style = (call(suspects), _POISONED) if suspects else ("nobody", "")
        yield _labelled("look poisoned", text, style)
    if status.shortened:
        yield _labelled("shortened", name_shortened(status.shortened), _POISONED)
    if status.attacked:
        yield _labelled("attacked", call(status.attacked), "")


def _agents(watcher: Watcher, room: int, width: int) -> Iterator[RenderableType]:
    total = len(watcher.status.ids)
    rows = watcher.troubled_first(room if total <= room else room - 1)
    table = Table(box=None, pad_edge=False, header_style="dim", width=width, collapse_padding=True)
    table.add_column("agent", no_wrap=True, max_width=width // 5)
    table.add_column("round", justify="right", no_wrap=True)
    table.add_column("state", no_wrap=True, min_width=8, max_width=12)
    table.add_column("waited", justify="right", no_wrap=True)
    table.add_column("for", no_wrap=True, width=width // 13)
    table.add_column("clipped", justify="right", no_wrap=True)
    table.add_column("error", justify="right", no_wrap=True, min_width=6)
    table.add_column("", no_wrap=True, ratio=1)
    attacked = set(watcher.status.attacked)
    for row in rows:
        table.add_row(*_cells(watcher, row, row.agent in attacked))
    if rows:
        yield table
    if total > len(rows):
        yield _line((f"and {total - len(rows):,} more, none in worse trouble", "dim"))


def _cells(watcher: Watcher, row: Row, attacked: bool) -> list[Text]:
    clipped, error, suspect, quarantined, faults = (
        watcher.status.column(name)[row.place]
        for name in ("clipped", "error", "suspect", "quarantined", "faults")
    )
    share = watcher.waiting_share(row.node)
    waited = "" if share is None or row.state == "lost" else f"{share:.0%}"
    if row.state == "waiting":
        waited = f"{row.node.numbers['stalled_s']:.1f} s"
    notes = [
        ("quarantined " if quarantined else "suspect " if suspect else "", _POISONED),
        (f"{faults:,.0f} faults " if faults else "", "red"),
        ("attacked" * attacked, "dim"),
    ]
    return [
        _line((str(row.agent), "bold"), (f" {watcher.members.names.get(row.agent, '')}", "")),
        _line((f"{row.node.round:,}", "")),
        _line((row.state, _STYLES.get(row.state, "bold red"))),
        _line((waited, "")),
        _line((format_ids(row.node.waiting_for), "")),
        _line(("" if clipped is None else f"{clipped:.0%}", "")),
        _line((words.number(error), "")),
        _line(*notes),
    ]
