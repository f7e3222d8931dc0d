"""`privacy.log`: what was asked of a site, and what left it."""

import time
from collections.abc import Callable
from pathlib import Path

from p2p_agent.files.atomic import own_file
from p2p_agent.files.results import writing
from p2p_agent.quoting import printable
from p2p_agent.settings.peers import Peers

FILE = "privacy.log"


class SiteLog:
    """A line is written before what it tells of is sent. If that fails, nothing is sent."""

    def __init__(self, folder: Path, say: Callable[[str], object]) -> None:
        self._path, self._say = folder / FILE, say
        self._confided: set[str] = set()

    def note(self, text: str) -> None:
        with writing(self._path.parent), own_file(self._path, append=True) as file:
            file.write(f"{time.strftime('%Y-%m-%d %H:%M:%S %z')}  {printable(text)}\n".encode())

    def confide(self, text: str) -> None:
        if text not in self._confided:
            self._confided.add(text)
            self.note(f"Kept at this site: {text}")
            self._say(text)

    def asked(self, asker: str, peers: Peers) -> None:
        self.note(f"Asked by {asker}: {peers.problem.question}.")
        for station, agents in peers.stations.items():
            peer = peers.by_id[station]
            key = f", with the key {peer.public_key}" if peer.public_key else ""
            self.note(f"Member: {peers.called(agents)} at {peer.address}{key}.")
        if peers.collector:
            self.note(
                f"The collector at {peers.collector} gets the round, timings, who has left itself"
                " out with the kind of reason, and the model and scores of all sites together."
            )
