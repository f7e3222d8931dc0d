"""New members and requests that wait for the owner."""

from collections.abc import Mapping

from p2p_agent.errors import InputError
from p2p_agent.quoting import in_words
from p2p_agent.site.home import Approvals, Home
from p2p_agent.site.membership.identity import fingerprint
from p2p_agent.site.membership.members import Members
from p2p_agent.site.policy import Policy

MAX_WAITING, MAX_WORDS = 100, 25_000  # requests that are remembered, and their characters
_SHOWN = 12  # digits of a request's digest


def note_members(home: Home, policy: Policy, members: Members) -> None:
    """Those who come while the policy asks for no approval will need none later.

    A name among the `askers` stays with the key that first has it, as an admin can give it anew.
    """
    with home.locked():
        given = noted = home.read(Approvals)
        listed = [
            m
            for m in members.current.values()
            if policy.askers != "all" and policy.lets_ask(m.name)
        ]
        noted = noted.changed(askers={m.name.casefold(): m.key for m in listed} | given.askers)
        if not policy.approve_members:
            noted = noted.changed(members=[*members.current])
        if noted != given:
            home.write(noted)


def _unapproved(given: Approvals, policy: Policy, members: Mapping[str, str]) -> dict[str, str]:
    def is_new(key: str, name: str) -> bool:
        took_name = policy.askers != "all" and given.askers.get(name.casefold(), key) != key
        return took_name or (policy.approve_members and key not in given.members)

    return {key: name for key, name in members.items() if is_new(key, name)}


def awaited(
    home: Home, policy: Policy, involved: Mapping[str, str], digest: str, words: str
) -> str:
    """What the owner has yet to approve, if anything."""
    with home.locked():
        given = home.read(Approvals)
        if new := _unapproved(given, policy, involved):
            return f"its owner has yet to approve the member {in_words([*new.values()])}"
        if not policy.approve_requests or digest in given.approved:
            return ""
        if len(words) > MAX_WORDS:
            return f"its owner reads each request, and cannot read over {MAX_WORDS:,} characters"
        if digest not in given.waiting:
            others = [
                (at, text) for at, text in given.waiting.items() if at[:_SHOWN] != digest[:_SHOWN]
            ]
            if len(others) == len(given.waiting):  # or it could take the place of what was read
                home.write(given.changed(waiting=dict([*others, (digest, words)][-MAX_WAITING:])))
        return f"its owner has yet to approve the request {digest[:_SHOWN]}"


def use(home: Home, digest: str) -> bool:
    """An approval is good for one analysis that starts."""
    with home.locked():
        given = home.read(Approvals)
        home.write(given.changed(approved=[one for one in given.approved if one != digest]))
    return digest in given.approved


def waiting(home: Home) -> list[str]:
    given, names = home.read(Approvals), {key: m.name for key, m in home.members().current.items()}
    new = _unapproved(given, home.policy(), names).items()
    lines = [f"{name}  a new member, with the key {fingerprint(key)}" for key, name in new]
    return lines + [f"{digest[:_SHOWN]}  {words}" for digest, words in given.waiting.items()]


def approve(home: Home, what: str) -> str:
    """A member's name, or a request's code. Return it in words."""
    with home.locked():
        given = home.read(Approvals)
        if digest := next((one for one in given.waiting if one[:_SHOWN] == what), None):
            rest = {one: words for one, words in given.waiting.items() if one != digest}
            home.write(given.changed(waiting=rest, approved=[*given.approved, digest]))
            return f"the request {what}, for one analysis. {given.waiting[digest]}"
        if member := home.members().named(what):
            members = [*dict.fromkeys([*given.members, member.key])]
            askers = given.askers | {member.name.casefold(): member.key}
            home.write(given.changed(members=members, askers=askers))
            return f"the member {member.name}, with the key {fingerprint(member.key)}"
    raise InputError(
        f"{what!r:.80} is no member, and no request that waits; `{home.command('approve')}`"
        " lists those"
    )
