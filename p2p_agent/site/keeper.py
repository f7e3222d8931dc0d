"""Keeps one member list in `serve` and in its home, and admits those who join."""

from collections.abc import Iterable
from contextlib import suppress

from p2p_agent.errors import InputError
from p2p_agent.site.analyses.approvals import note_members
from p2p_agent.site.home import Home
from p2p_agent.site.links.lines import Lines
from p2p_agent.site.links.messages import Join, Welcome
from p2p_agent.site.links.switchboard import Switchboard
from p2p_agent.site.log import Log
from p2p_agent.site.membership.admitting import NotAdmitted, admission
from p2p_agent.site.membership.identity import fingerprint
from p2p_agent.site.membership.invitations import Invitations
from p2p_agent.site.membership.members import Members, Signed
from p2p_agent.site.policy import Policy


class Keeper:
    def __init__(self, home: Home, policy: Policy, lines: Lines, log: Log) -> None:
        self._home, self._policy, self._log = home, policy, log
        self._listen, self._stamps = policy.listen, list[tuple[int, int]]()
        self.board = Switchboard(home.identity, home.members(), lines, log, self._on_list)

    def look(self) -> None:
        """Take up what the owner has changed, with a command or in the policy."""
        files = (path.stat() for path in (self._home.list_file, self._home.policy_file))
        if (stamps := [(file.st_ino, file.st_mtime_ns) for file in files]) == self._stamps:
            return
        self._stamps = stamps
        try:
            self._policy = self._home.policy()
        except InputError as error:
            self._log.note(f"Every request is declined until this is mended: {error}.")
        self._add(self._home.members().changes)

    def _on_list(self, members: Members) -> None:
        self._add(members.changes)

    def _add(self, changes: Iterable[Signed]) -> None:
        """A removal holds even if the disk is full."""
        before, own = self.board.members, self._home.identity
        members, _ = before.merged(changes)
        card = {"listen": self._listen, "data": self._policy.has_rows}
        if (me := members.current.get(own.key)) and card != {"listen": me.listen, "data": me.data}:
            members, _ = members.merged([members.signed(own, "card", own.key, **card)])
        try:
            self._home.change(members.changes)
        finally:
            if members.digest != before.digest:
                self.board.use(members)
                self._tell(before, members)
        with suppress(InputError):
            note_members(self._home, self._home.policy(), members)

    def _tell(self, before: Members, after: Members) -> None:
        for key in before.current.keys() - after.current.keys():
            self._log.note(f"No longer a member: {before.called(key)}.")
        for key, member in after.current.items():
            if before.is_removed(key):
                self._log.note(
                    f"{member.name} is back, as a removed admin's last changes are void."
                )
            if (earlier := before.current.get(key)) is None:
                self._log.note(f"New member: {member.name}, with the key {fingerprint(key)}.")
            if member.admin and not (earlier and earlier.admin):
                self._log.note(f"{member.name} is an admin now.")
            if member.listen and member.listen != (earlier and earlier.listen):
                self._log.seldom(f"{member.name} listens at {member.listen}.")

    def on_join(self, joiner: str, join: Join) -> None:
        self.look()
        given, members = self._home.read(Invitations), self.board.members
        try:
            changes = admission(members, given, self._home.identity, joiner, join.secret)
            admitted, fault = members.merged([*changes, join.card])
            if fault or joiner not in admitted.current:
                raise NotAdmitted(f"the member list cannot take it: {fault}")
        except NotAdmitted as refusal:
            self._log.refuse(f"an invitation, from the key {fingerprint(joiner)}: {refusal}")
            return self.board.send([joiner], Welcome(refusal=str(refusal)))
        self._home.change(admitted.changes)  # first, so that no kill lets it be used twice
        self._add(admitted.changes)
        return self.board.send([joiner], Welcome(changes=self.board.members.changes))
