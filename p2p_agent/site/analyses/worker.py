"""The process that checks one request, and then is this site's node. `serve` starts it."""

import gc
import os
import socket
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

from p2p_agent.errors import InputError, Refusal
from p2p_agent.node.process import Signals, exit_after, prepare_environment, quick_imports


def work(folder: Path, name: str, signals: Signals) -> int:
    with quick_imports():
        import numpy as np

        from p2p_agent import input_warnings
        from p2p_agent.data.sites.warning_kinds import kind_of
        from p2p_agent.node.private.log import SiteLog
        from p2p_agent.node.private.node import PrivateNode
        from p2p_agent.node.private.store import Memory
        from p2p_agent.node.reporter import log
        from p2p_agent.protocol.neighbors import Neighbors
        from p2p_agent.settings.peers import Peers
        from p2p_agent.site.analyses.process import REPORTS
        from p2p_agent.site.analyses.request import peers_of, vetted
        from p2p_agent.site.analyses.wires import ServedWires
        from p2p_agent.site.home import Home
        from p2p_agent.site.links.channel import Channel
        from p2p_agent.site.links.messages import KEPT, MAX_REASON, SEE_LOG, Job, Verdict

    home, channel = Home(folder), Channel(socket.socket(fileno=os.dup(0)))
    told: Sequence[object] = ()
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    while not (told or channel.closed):
        told = channel.receive(1)
    if not told or not isinstance(job := told[0], Job):
        return 0
    site_log = SiteLog(home.log_file, partial(log, "this site"), f"[{job.id}] ")
    try:
        with quick_imports():
            settings = vetted(job.request, home.policy())
    except InputError as error:
        if not isinstance(error, Refusal):
            site_log.note(f"Kept at this site: {error}.")
        refusal = str(error)[:MAX_REASON] if isinstance(error, Refusal) else KEPT
        channel.send(Verdict(refusal=refusal), wait=True)
        return 0
    assert settings.privacy is not None
    site_log.note(f"Asked by {job.asker}: {settings.problem.question}.")
    verdict = Verdict(
        settled=settings.problem.model_dump()["kind"], min_sites=settings.privacy.min_sites
    )
    channel.send(verdict, wait=True)
    # While the answers travel. A fault in the file comes again when the node reads it.
    with quick_imports(), suppress(InputError), input_warnings.held_back() as warnings:
        Peers.model_rebuild()
        settings.problem.read_ahead()

    wires, out = ServedWires(channel, home.scratch / name / REPORTS), home.results / name
    if (begun := wires.await_start()) is None:
        return 0
    peers = peers_of(settings, begun)
    for site in begun.sites:
        site_log.note(f"Member: {site.name}. {site.absent or 'It is ready.'}")
    site_log.reports_to(f"{job.asker}, who has asked,")
    neighbors = Neighbors(peers, [job.agent], time.monotonic(), early=True)
    node = PrivateNode(neighbors, wires, wires, home.identity.curve, out, site_log, Memory())
    for text in warnings:
        site_log.confide(f"{text}.")
    for kind in dict.fromkeys(filter(None, map(kind_of, warnings))):
        node.warn(f"in the file of {begun.sites[job.agent].name}, {kind}; {SEE_LOG}")
    with np.errstate(all="ignore"):
        code = node.run(signals.use)
    gc.freeze()  # or Python would look through all its objects as it exits
    return code


if __name__ == "__main__":
    (stopping := Signals()).use(lambda: os._exit(130))  # until it is a node, it has nothing to end
    prepare_environment()
    exit_after(lambda: work(Path(sys.argv[1]), sys.argv[2], stopping))
