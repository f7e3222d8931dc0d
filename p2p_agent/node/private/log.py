"""`privacy.log`: what was asked of a site, and what left it."""

from collections.abc import Callable
from pathlib import Path

from p2p_agent.files.atomic import append_line
from p2p_agent.files.results import writing
from p2p_agent.settings.peers import Peers

FILE = "privacy.log"


class SiteLog:
    """A line is written before what it tells of is sent. If that fails, nothing is sent."""

    def __init__(self, path: Path, say: Callable[[str], object], prefix: str = "") -> None:
        self.path, self._say, self._prefix = path, say, prefix
        self._confided: set[str] = set()

    def note(self, text: str) -> None:
        with writing(self.path.parent):
            append_line(self.path, self._prefix + text)

    def confide(self, text: str, aloud: bool = True) -> None:
        if text not in self._confided:
            self._confided.add(text)
            self.note(f"Kept at this site: {text}")
            if aloud:
                self._say(text)

    def asked(self, asker: str, peers: Peers) -> None:
        self.note(f"Asked by {asker}: {peers.problem.question}.")
        for station, agents in peers.stations.items():
            peer = peers.by_id[station]
            key = f", with the key {peer.public_key}" if peer.public_key else ""
            self.note(f"Member: {peers.called(agents)} at {peer.address}{key}.")
        if peers.collector:
            self.reports_to(f"The collector at {peers.collector}")

    def reports_to(self, who: str) -> None:
        self.note(
            f"{who} gets the round, timings, who has left itself out with the kind of reason, and"
            " the model and scores of all sites together."
        )
