"""`p2p-site members`: who is up, and for each listener with no link, which side to look at."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

from p2p_agent.site.home import Home
from p2p_agent.site.links.channel import Channel
from p2p_agent.site.links.messages import Presence, Query
from p2p_agent.site.membership.identity import fingerprint
from p2p_agent.site.membership.members import Member
from p2p_agent.transport.probe import diagnose

_ANSWER_S = 10.0


def presence(home: Home) -> Presence | None:
    """None if no `serve` answers. One that does has taken up the home's member list."""
    if (channel := Channel.dial(home.socket, 0)) is None:
        return None
    with closing(channel):
        channel.send(Query())
        deadline = time.monotonic() + _ANSWER_S
        while not channel.closed and time.monotonic() < deadline:
            for message in channel.receive(1):
                return message if isinstance(message, Presence) else None
    return None


def in_words(home: Home) -> tuple[list[str], list[str]]:
    """A line for each member, and remarks."""
    found, own = presence(home), home.identity.key
    members = home.members()
    current, rows = [*members.current.values()], []
    for member in current:
        state = ("up" if member.key in found.up else "down") if found else "unknown"
        traits = ["this site"] * (member.key == own) + ["admin"] * member.admin
        traits += ["data" if member.data else "no data"]
        traits += [f"listens at {member.listen}" if member.listen else "dials out"]
        rows.append((member.name, state, fingerprint(member.key), ", ".join(traits)))
    width = max((len(row[0]) for row in rows), default=0)
    lines = [f"{name:<{width}}  {state:<7}  {key}  {traits}" for name, state, key, traits in rows]

    remarks = ["This site has left the network, or has been removed."] * (
        own not in members.current
    )
    if found is None:
        return lines, [
            *remarks,
            f"`p2p-site serve {home.folder}` is not running, so nobody is reached.",
        ]

    def cause(member: Member) -> str:
        why = found.troubles.get(member.key) or diagnose(str(member.listen), home.policy().proxy)
        return f"No link to {member.listen}: {why}."

    unlinked = [m for m in current if m.listen and m.key != own and m.key not in found.linked]
    with ThreadPoolExecutor(16) as pool:
        remarks += pool.map(cause, unlinked)
    if any(not m.listen and m.key not in found.up for m in current) and found.linked:
        remarks.append("For a member that dials out and is missing, run this command at its site.")
    if len(current) > 1 and sum(member.admin for member in current) == 1:
        remarks.append(
            "There is one admin. With `p2p-site promote`, that right outlives its machine."
        )
    return lines, remarks
