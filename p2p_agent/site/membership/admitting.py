"""The inviter's check of an invitation that has come back."""

import time

from p2p_agent.site.membership.identity import Identity
from p2p_agent.site.membership.invitations import Invitations, digest_of
from p2p_agent.site.membership.members import MAX_MEMBERS, Members, Signed


class NotAdmitted(Exception):
    pass


def admission(
    members: Members, given: Invitations, inviter: Identity, joiner: str, secret: bytes
) -> list[Signed]:
    """The changes that admit it. There are none if it only asks again, having missed the answer."""
    digest = digest_of(secret)
    if members.admitted_with(digest) == joiner and joiner in members.current:
        return []
    if user := members.admitted_with(digest):
        raise NotAdmitted(f"it has been used already, by {members.called(user)}")
    if (invitation := given.open.get(digest)) is None:
        raise NotAdmitted("it has been altered, withdrawn, or replaced by a later one")
    if time.time() > invitation.expires:
        raise NotAdmitted(f"it was for {invitation.name}, and has expired")
    if not ((own := members.current.get(inviter.key)) and own.admin):
        raise NotAdmitted("its author may no longer invite")
    if joiner in members.current or members.named(invitation.name):
        raise NotAdmitted(f"there is a member with that key, or the name {invitation.name}")
    if len(members.current) >= MAX_MEMBERS:
        raise NotAdmitted(f"the network has {MAX_MEMBERS} members, which is the limit")
    admit = members.signed(inviter, "admit", joiner, name=invitation.name, invitation=digest)
    return [admit, *[members.signed(inviter, "promote", joiner)] * invitation.admin]
