"""The `p2p-site` command."""

import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from p2p_agent import __version__
from p2p_agent.errors import InputError
from p2p_agent.node.process import exit_after, prepare_environment
from p2p_agent.quoting import printable, suggest
from p2p_agent.site import joining, presence
from p2p_agent.site.analyses import approvals
from p2p_agent.site.home import Home
from p2p_agent.site.membership.invitations import Invitation, Invitations
from p2p_agent.site.membership.members import Member, Members, checked_name

_PATH = click.Path(path_type=Path)
_home = click.argument("folder", metavar="HOME", type=_PATH)


def _say(text: str) -> None:
    click.echo(printable(text), err=True)


def _name(_context: click.Context, _option: click.Parameter, name: str) -> str:
    try:
        return checked_name(name)
    except ValueError as error:
        raise InputError(f"--name: {error}") from None


def _site_options(command: Callable[..., None]) -> Callable[..., None]:
    for option in [
        click.option("--proxy", metavar="HOST:PORT", help="Dial through this SOCKS5 proxy."),
        click.option("--bind", metavar="ADDRESS", help="Bind this, if --listen is a gateway's."),
        click.option("--listen", metavar="tcp://HOST:PORT", help="Let the others dial this site."),
        click.option("--sheet", metavar="NAME", help="The sheet to read, if that is a workbook."),
        click.option("--data", type=_PATH, metavar="FILE", help="This site's rows, if it has any."),
    ]:
        command = option(command)
    return command


def _next_steps(home: Home) -> None:
    _say(f"The policy is in {home.policy_file}. Now leave this running: {home.command('serve')}")


def _as_admin(home: Home) -> Members:
    members = home.members()
    if not ((own := members.current.get(home.identity.key)) and own.admin):
        admins = ", ".join(member.name for member in members.current.values() if member.admin)
        raise InputError(f"{home.folder}: this site is no admin; ask one of these: {admins}")
    return members


def _member(members: Members, name: str) -> Member:
    if member := members.named(name):
        return member
    names = [member.name for member in members.current.values()]
    raise InputError(f"there is no member {name!r:.80}; {suggest(name, names)}")


def _announce(home: Home, members: Members, kind: str, member: Member, done: str) -> None:
    home.change([members.signed(home.identity, kind, member.key)])
    home.note(f"The owner: {done}")
    found = presence.presence(home)
    spreads = "The members who are up know now, and the others will as they return."
    if not (found and found.linked):
        spreads = f"Nobody else knows until `{home.command('serve')}` runs and has a link."
    click.echo(printable(f"{done} {spreads}"))


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__)
def group() -> None:
    """Keep a site in a standing network. HOME is its folder: key, members, policy and log.

    Any member then asks with `p2p-orchestrator fit FORMULA --home HOME`.
    """


@group.command()
@_home
@click.option("--name", required=True, callback=_name, help="What the others call this site.")
@_site_options
def create(folder: Path, name: str, **options: Any) -> None:
    """Found a network, as its first member and admin."""
    policy = joining.first_policy(options, _say)
    joining.create(home := Home(folder), name, policy)
    click.echo(printable(f"Created a network, with {name} as its first member."))
    if not policy.listen:
        _say("Nobody can join until a member listens: set listen in the policy.")
    _next_steps(home)


@group.command()
@_home
@click.option("--name", required=True, callback=_name, help="What the new member will be called.")
@click.option("--admin", is_flag=True, help="It too may invite, promote and remove.")
@click.option(
    "--hours",
    type=click.FloatRange(0, 24 * 90, min_open=True),
    default=24 * 7,
    show_default=True,
    help="Until it expires.",
)
def invite(folder: Path, name: str, admin: bool, hours: float) -> None:
    """Print an invitation for one use. Whoever has the line can use it."""
    members = _as_admin(home := Home.open(folder))
    if members.named(name):
        raise InputError(f"--name: there is a member {name} already")
    if not (invitation := Invitation.new(members, home.identity.key)).listeners:
        raise InputError(
            f"no member listens, so nobody could join; set listen in {home.policy_file}, and"
            " start `p2p-site serve` again"
        )
    with home.locked():
        home.write(home.read(Invitations).with_(invitation, name, admin, 3600 * hours))
    until = time.strftime("%Y-%m-%d %H:%M", time.localtime(time.time() + 3600 * hours))
    home.note(f"The owner: Invited {name}{' as an admin' * admin}, until {until}.")
    click.echo(invitation.line)


@group.command()
@_home
@click.argument("invitation")
@_site_options
def join(folder: Path, invitation: str, **options: Any) -> None:
    """Become a member. The inviting site's `serve` must be running."""
    read, policy = Invitation.read(invitation), joining.first_policy(options, _say)
    members = joining.join(home := Home(folder), read, policy)
    name, count = members.called(home.identity.key), len(members.current)
    click.echo(printable(f"Joined as {name}. The network has {count} members."))
    _next_steps(home)


@group.command("serve")
@_home
def serve_(folder: Path) -> None:
    """Stay up, and take part in analyses as the policy allows."""
    from p2p_agent.site.serve import serve

    serve(Home.open(folder))


@group.command("members")
@_home
def members_(folder: Path) -> None:
    """List the members, and say who is up."""
    found = presence.presence(home := Home.open(folder))
    click.echo("\n".join(map(printable, presence.listed(home, found))))
    for remark in presence.remarks(home, found):
        _say(remark)


@group.command()
@_home
@click.argument("name")
def promote(folder: Path, name: str) -> None:
    """Make a member an admin, who may invite, promote and remove."""
    members = _as_admin(home := Home.open(folder))
    member = _member(members, name)
    _announce(home, members, "promote", member, f"{member.name} is an admin now.")


@group.command()
@_home
@click.argument("name")
def remove(folder: Path, name: str) -> None:
    """Shut a member out for good, or withdraw its invitation. Any site may remove itself."""
    members = (home := Home.open(folder)).members()
    with home.locked():
        given = home.read(Invitations)
        if not members.named(name) and (rest := given.without(name)) != given:
            home.write(rest)
            home.note(done := f"Withdrew the invitation for {name}.")
            return click.echo(printable(done))
    if (member := _member(members, name)).key != home.identity.key:
        _as_admin(home)
    others = [one for one in members.current.values() if one != member]
    if others and not any(one.admin for one in others):
        raise InputError(f"{member.name} is the only admin; first promote another")
    if len(others) > 1 and member.listen and not any(one.listen for one in others):
        raise InputError(f"{member.name} is the only member that listens; first add another")
    return _announce(home, members, "remove", member, f"Removed {member.name}.")


@group.command()
@_home
@click.argument("what", metavar="[NAME|CODE]", required=False)
def approve(folder: Path, what: str | None) -> None:
    """Approve a new member or a request. With neither, list those that wait."""
    home = Home.open(folder)
    if what is None:
        return click.echo("\n".join(map(printable, approvals.waiting(home) or ["Nothing waits."])))
    home.note(f"The owner: {(done := f'Approved {approvals.approve(home, what)}.')}")
    return click.echo(printable(done))


@group.command()
@_home
@click.argument("analysis", metavar="[ID]", required=False)
def log(folder: Path, analysis: str | None) -> None:
    """Show what was asked of this site and what it sent, or that of one analysis."""
    path = Home.open(folder).log_file
    path.touch(0o600)
    found = analysis is None
    with path.open(encoding="utf-8", errors="replace") as lines:
        for line in lines:
            if analysis is None or line.partition("  ")[2].startswith(f"[{analysis}"):
                sys.stdout.write(printable(line.rstrip("\n")) + "\n")
                found = True
    if not found:
        raise InputError(f"{path}: has no line on an analysis {analysis!r:.40}")


def run() -> None:
    prepare_environment()
    exit_after(lambda: group(prog_name="p2p-site", standalone_mode=False))
