"""Numbers and events as the text views put them."""

from orchestrator.monitor.reading.events import Event
from orchestrator.monitor.reading.status import RunStatus
from orchestrator.monitor.reading.watcher import Watcher
from p2p_agent.limits import MAX_ROUNDS


def number(value: float | None) -> str:
    if value is None:
        return "-"
    return f"{value:,.0f}" if 100 <= abs(value) < 1e5 else f"{value:.3g}"


def duration(seconds: float) -> str:
    for unit, length_s in (("d", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length_s:
            return f"{seconds / length_s:,.0f} {unit}"
    return f"{seconds:.0f} s"


def progress(status: RunStatus) -> list[str]:
    parts = [f"round {status.round:,}" + f" of {status.rounds:,}" * (status.rounds < MAX_ROUNDS)]
    if status.rounds_per_second and not status.stale_s:
        parts.append(f"{number(status.rounds_per_second)}/s")
    if status.seconds_left and not status.stale_s:
        parts.append(f"{duration(status.seconds_left)} left")
    return parts


def telling(event: Event, watcher: Watcher) -> str:
    return f"round {event.round:,}: {watcher.members.annotated(event.text, event.agents)}"
