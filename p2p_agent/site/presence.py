"""`p2p-site members`: who is up, and for each listener with no link, which side to look at."""

import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

from p2p_agent.errors import InputError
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


def listed(home: Home, found: Presence | None) -> list[str]:
    """A line for each member."""
    members, lines = home.members().current.values(), []
    width = max((len(member.name) for member in members), default=0)
    for member in members:
        state = ("up" if member.key in found.up else "down") if found else "unknown"
        traits = ["this site"] * (member.key == home.identity.key) + ["admin"] * member.admin
        traits += ["data" if member.data else "no data"]
        traits += [f"listens at {member.listen}" if member.listen else "dials out"]
        key = fingerprint(member.key)
        lines.append(f"{member.name:<{width}}  {state:<7}  {key}  {', '.join(traits)}")
    return lines


def remarks(home: Home, found: Presence | None) -> Iterator[str]:
    """They take some seconds if a listener does not answer."""
    members, own = home.members().current, home.identity.key
    if own not in members:
        yield "This site has left the network, or has been removed."
    try:
        proxy = home.policy().proxy
    except InputError as error:
        yield f"Every request is declined until this is mended: {error}"
        return
    if found is None:
        yield f"`{home.command('serve')}` is not running, so nobody is reached."
        return
    if len(members) > 1 and sum(member.admin for member in members.values()) == 1:
        yield "There is one admin. With `p2p-site promote`, that right outlives its machine."
    if found.linked and any(not m.listen and m.key not in found.up for m in members.values()):
        yield "For a member that dials out and is missing, run this command at its site."

    def cause(member: Member) -> str:
        why = found.troubles.get(member.key) or diagnose(str(member.listen), proxy)
        return f"No link to {member.listen}: {why}."

    others = (member for member in members.values() if member.listen and member.key != own)
    with ThreadPoolExecutor(16) as pool:
        yield from pool.map(cause, (one for one in others if one.key not in found.linked))
