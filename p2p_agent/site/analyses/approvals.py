"""New members and requests that wait for the owner."""

from collections.abc import Mapping

from p2p_agent.errors import InputError
from p2p_agent.quoting import in_words
from p2p_agent.site.home import Approvals, Home
from p2p_agent.site.membership.identity import fingerprint
from p2p_agent.site.policy import Policy

MAX_WAITING = 100  # requests that are remembered


def note_members(home: Home, policy: Policy, members: Mapping[str, object]) -> None:
    """Those who come while the policy asks for no approval will need none later."""
    if not policy.approve_members:
        with home.locked():
            if (given := home.read(Approvals)).members != [*members]:
                home.write(given.changed(members=[*members]))


def awaited(home: Home, policy: Policy, involved: Mapping[str, str], code: str, words: str) -> str:
    """What the owner has yet to approve. If that is nothing, a request's approval is used up."""
    if not (policy.approve_members or policy.approve_requests):
        return ""
    with home.locked():
        given = home.read(Approvals)
        new = [name for key, name in involved.items() if key not in given.members]
        if policy.approve_members and new:
            return f"its owner has yet to approve the member {in_words(new)}"
        if policy.approve_requests and code not in given.approved:
            if code not in given.waiting:
                waiting = [*given.waiting.items(), (code, words)][-MAX_WAITING:]
                home.write(given.changed(waiting=dict(waiting)))
            return f"its owner has yet to approve the request {code}"
        if code in given.approved:
            home.write(given.changed(approved=[one for one in given.approved if one != code]))
    return ""


def waiting(home: Home) -> list[str]:
    given, members = home.read(Approvals), home.members().current.values()
    new = [m for m in members if m.key not in given.members and home.policy().approve_members]
    lines = [
        f"{member.name}  a new member, with the key {fingerprint(member.key)}" for member in new
    ]
    return lines + [f"{code}  {words}" for code, words in given.waiting.items()]


def approve(home: Home, what: str) -> str:
    """A member's name, or a request's code. Return it in words."""
    with home.locked():
        given = home.read(Approvals)
        if what in given.waiting:
            rest = {code: words for code, words in given.waiting.items() if code != what}
            home.write(given.changed(waiting=rest, approved=[*given.approved, what]))
            return f"the request {what}, for one analysis: {given.waiting[what]}"
        if member := home.members().named(what):
            home.write(given.changed(members=[*dict.fromkeys([*given.members, member.key])]))
            return f"the member {member.name}, with the key {fingerprint(member.key)}"
    raise InputError(
        f"{what!r:.80} is no member, and no request that waits; `p2p-site approve {home.folder}`"
        " lists those"
    )
