"""`p2p-site create` and `join`: from an owner's file to a home."""

import time
from collections.abc import Callable, Mapping
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import zmq

from p2p_agent.errors import InputError, RunError
from p2p_agent.files.toml import validate
from p2p_agent.quoting import in_words, listing
from p2p_agent.site.home import Home
from p2p_agent.site.links import messages
from p2p_agent.site.links.lines import Lines
from p2p_agent.site.links.messages import Join, Parcel, TurnedAway, Welcome
from p2p_agent.site.membership.identity import Identity, link_key
from p2p_agent.site.membership.invitations import Invitation
from p2p_agent.site.membership.members import Members, Signed
from p2p_agent.site.policy import Policy
from p2p_agent.transport.probe import diagnose

JOIN_S = 15.0
_AGAIN_S = 1.0


def first_policy(options: Mapping[str, Any], say: Callable[[str], object]) -> Policy:
    """It offers the table's columns, but for those that look like names or ids."""
    keys = {key: str(value) for key, value in options.items() if value is not None}
    problem = {"sheet": keys.pop("sheet")} if "sheet" in keys else {}
    try:
        policy = validate(Policy, keys | {"problem": problem}, Path("option"))
    except InputError as error:
        raise InputError(str(error).replace("option: ", "--", 1)) from None
    if policy.data is None:
        return policy
    from p2p_agent.site.offering import offer

    columns, withheld = offer(Path(policy.data), problem)
    if columns is not None:
        say(f"Offering the columns {listing(columns, 30)}.")
    if withheld:
        say(f"Not offering what looks like names, ids or dates: {in_words(withheld)}.")
    return policy.changed(columns=columns)


def _card(members: Members, identity: Identity, policy: Policy) -> Signed:
    about = {"listen": policy.listen, "data": policy.has_rows}
    return members.signed(identity, "card", identity.key, **about)


def create(home: Home, name: str, policy: Policy) -> None:
    home.make_key()
    own = home.identity
    empty = Members(own.key)
    changes = [empty.signed(own, "admit", own.key, name=name), _card(empty, own, policy)]
    home.settle(policy, Members(own.key, changes))
    home.note(f"Created a network, as {name}.")


def join(home: Home, invitation: Invitation, policy: Policy) -> Members:
    is_new = not home.key_file.exists()
    home.make_key()
    empty, own = Members(invitation.network), home.identity
    welcome = _ask(
        invitation, own, Join(secret=invitation.secret, card=_card(empty, own, policy)), policy
    )
    if welcome.refusal:
        if is_new:
            home.unmake()
        raise InputError(f"the invitation is refused: {welcome.refusal}. Ask for a new one")
    members, fault = empty.merged(welcome.changes)
    if fault or own.key not in members.current:
        raise RunError(f"the inviter's member list is refused: {fault or 'it lacks this site'}")
    home.settle(policy, members)
    home.note(
        f"Joined as {members.called(own.key)}, invited by {members.called(invitation.inviter)}."
    )
    return members


def _ask(invitation: Invitation, own: Identity, letter: Join, policy: Policy) -> Welcome:
    """Through every listener that the invitation names. Only the inviter can open the letter."""
    seals, body = own.seal([invitation.inviter], messages.encode(letter))
    data = messages.encode(Parcel(sender=own.key, seals=seals, body=body))
    listeners = {link_key(key): address for key, address in invitation.listeners.items()}
    said: dict[str, str] = {}
    with closing(Lines(own.curve, None, policy.proxy)) as lines:
        lines.connect(listeners, frozenset())
        deadline, again_at = time.monotonic() + JOIN_S, 0.0
        while (now := time.monotonic()) < deadline:
            lines.tend(now)
            if lines.connected_anew() or now >= again_at:
                again_at = now + _AGAIN_S
                for link in listeners:
                    lines.send_on_all(link, data)
            zmq.zmq_poll(lines.watched, 100) if lines.watched else time.sleep(0.1)
            for link, reply in lines.receive(now):
                said[link] = "it answers, but the inviter does not"
                try:
                    if welcome := _welcome_in(reply, invitation, own):
                        return welcome
                except messages.OtherRelease as other:
                    said[link] = f"{other}. Install the same release on both sides"
                except messages.Unreadable as fault:
                    said[link] = str(fault)
    causes = (
        f"{address}: {said.get(link) or diagnose(address, policy.proxy)}."
        for link, address in listeners.items()
    )
    raise RunError(
        f"no answer in {JOIN_S:g} s. {' '.join(causes)} The same command can be run again"
    )


def _welcome_in(reply: bytes, invitation: Invitation, own: Identity) -> Welcome | None:
    match messages.decode(reply, messages.OnLink):
        case Parcel(sender=invitation.inviter, seals=seals, body=body) if own.key in seals:
            with suppress(messages.Unreadable):
                text = own.unseal(invitation.inviter, seals[own.key], body) or b""
                welcome: Welcome = messages.decode(text, Welcome)
                return welcome
        case TurnedAway(why="removed"):
            return Welcome(refusal="this home's key has been removed, so choose another folder")
        case TurnedAway():
            raise messages.Unreadable(
                "it answers, but has no link to the inviter. Look at the inviting site: is its"
                " `p2p-site serve` running, and is it still an admin?"
            )
    return None
