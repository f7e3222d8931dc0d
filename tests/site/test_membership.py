"""Joining, removing and finding each other, on real processes."""

import re
import shutil
import socket

import pytest

from p2p_agent.errors import InputError
from p2p_agent.site.home import Approvals
from p2p_agent.site.links.messages import Hello, MemberList, TurnedAway
from p2p_agent.site.membership.identity import Identity
from p2p_agent.site.membership.invitations import Invitation
from tests.harness import wait_for
from tests.site.asking import FRAME, ask, standings, start, used
from tests.site.outsider import dialing

ROWS = {name: rows.drop(columns="site") for name, rows in FRAME.groupby("site")}


def listed(sites, name):
    return {member.name for member in sites.home(name).members().current.values()}


def test_an_invitation_works_once_expires_and_cannot_be_altered(sites):
    sites.add("hub", listens=True)
    line, late, gone = sites.invite("a"), sites.invite("b", "--hours", 1e-6), sites.invite("c")
    assert re.fullmatch(r"\w+", line) and "Withdrew" in sites.site("remove", "hub", "c")
    altered = line[:-5] + "ab"[line[-5] == "a"] + line[-4:]
    for bad, why in [(altered, "altered"), (late, "has expired"), (gone, "withdrawn")]:
        assert why in sites.site("join", "x", bad, code=2)
        assert re.search(f"Refused an invitation.*{why}", sites.log("hub"))
        assert not (sites.folder / "x").exists()
    assert "Joined as a" in sites.site("join", "a", line), "control"
    assert "used already, by a" in sites.site("join", "x", line, code=2)
    assert re.search("Refused an invitation.*used already", sites.log("hub"))
    assert listed(sites, "hub") == {"hub", "a"}
    assert "is no admin; ask one of these: hub" in sites.site("invite", "a", "--name", "y", code=2)
    assert line[-30:] not in "".join(
        p.read_text() for p in (sites.folder / "hub").glob("*.*") if p.is_file()
    )

    whole = Invitation.read(line)
    for at in range(len(line) - 34):
        with pytest.raises(InputError, match="altered"):
            Invitation.read(line[:at] + "ab"[line[at] == "a"] + line[at + 1 :])
    assert Invitation.read(f" {line[:70]}\n{line[70:]}\n") == whole
    elsewhere = Invitation.read(sites.invite("d"))._replace(network=Identity(b"x" * 32).key)
    assert "another network" in sites.site("join", "x", elsewhere.line, code=2)


def test_members_come_and_go_with_no_restart_and_without_the_founder(sites):
    sites.add("hub", listens=True)
    sites.add("relay", listens=True)
    sites.add("h00", ROWS["h00"], line=sites.invite("h00", "--admin"))
    for name in ("h01", "h02"):
        sites.add(name, ROWS[name])
    sites.settle()
    sites.set_policy("h01", approve_members=True)
    sites.kill("hub")
    sites.add("h03", ROWS["h03"], proxy=True, line=sites.invite("h03", by="h00"))
    sites.settle()
    asked = ask(sites, "relay", "describe", "--wait", 0)
    assert used(asked.out) == {"h00", "h02", "h03"} and "approve the member h03" in asked.output
    sites.site("approve", "h01", "h03")
    assert used(ask(sites, "h03", "describe").out) == {"h00", "h01", "h02", "h03"}
    lines = sites.site("members", "h01")
    assert re.search(r"^hub +down", lines, re.M) and re.search(r"^h03 +up", lines, re.M)
    assert "refused. Look at that side: is its `p2p-site serve` running?" in lines

    sites.site("remove", "h00", "h02")
    sites.settle("relay", "h00", "h01", "h03")
    assert used(ask(sites, "h00", "describe").out) == {"h00", "h01", "h03"}
    wait_for(lambda: "Refused h02, which has been removed" in sites.log("relay"))
    assert "has been removed" in ask(sites, "h02", "describe", code=1).output
    assert "Request from h02" not in sites.log("h01")

    assert "h02" in listed(sites, "hub") and "h03" not in listed(sites, "hub")
    sites.serve("hub")
    sites.settle("hub", "relay", "h00", "h01", "h03")
    assert listed(sites, "hub") == listed(sites, "h00")


def test_an_asker_with_an_old_list_still_calls_a_new_member(sites):
    sites.add("hub", listens=True)
    for name in ("h00", "h01", "h02"):
        sites.add(name, ROWS[name], proxy=name == "h00")
    sites.settle()
    sites.proxies["h00"].cut = True
    sites.add("h03", ROWS["h03"])
    sites.settle("hub", "h01", "h02", "h03")
    asking = start(sites, "h00", "describe")
    wait_for(lambda: "Asked the network" in sites.log("h00"))
    assert "h03" not in listed(sites, "h00")
    sites.proxies["h00"].cut = False
    asking.finish()
    assert "h03" in standings(asking.out)


def test_a_name_that_may_ask_stays_with_its_key(sites):
    sites.add("hub", listens=True)
    sites.site("join", "first", sites.invite("stat"))
    sites.set_policy("hub", askers=["stat"])
    wait_for(lambda: sites.home("hub").read(Approvals).askers)
    assert "Nothing waits" in sites.site("approve", "hub")
    sites.site("remove", "hub", "stat")
    sites.site("join", "second", sites.invite("stat"))
    assert "stat  a new member" in sites.site("approve", "hub")
    sites.site("approve", "hub", "stat")
    assert "Nothing waits" in sites.site("approve", "hub")


def test_an_old_or_wrongly_signed_list_is_refused_and_logged(sites):
    sites.add("hub", listens=True)
    for name in "ab":
        sites.site("join", name, sites.invite(name))
    old, a = sites.home("hub").members(), sites.home("a").identity
    shutil.copy(sites.home("hub").list_file, sites.folder / "old.json")
    sites.site("remove", "hub", "b")
    friend = Identity(b"f" * 32).key
    good = old.signed(sites.home("hub").identity, "admit", friend, name="friend")
    tries = {
        "an old member list from a": [],
        "a member list from a: a change in it is wrongly signed": [
            good.changed(signature=a.sign(good.text))
        ],
        "a member list from a: a has no right": [old.signed(a, "admit", friend, name="friend")],
    }
    with dialing(sites, "hub", a) as member:
        for why, more in tries.items():
            member.say(MemberList(changes=old.changes + more))
            wait_for(lambda why=why: f"Refused {why}" in sites.log("hub"))
            assert listed(sites, "hub") == {"hub", "a"}
        shutil.copy(sites.folder / "old.json", sites.home("hub").list_file)
        wait_for(lambda: listed(sites, "hub") == {"hub", "a"})
        member.say(MemberList(changes=[*old.changes, good]))
        wait_for(lambda: listed(sites, "hub") == {"hub", "a", "friend"})  # the control
        member.say(Hello(digest=""))
        wait_for(lambda: member.hear(Hello).reach == {a.key: 1})
    with dialing(sites, "hub", sites.home("b").identity) as removed:
        removed.say(Hello(digest=""))
        assert removed.hear(TurnedAway | Hello | MemberList) == TurnedAway(why="removed")


def test_two_sites_that_share_no_listener_meet_over_both(sites):
    for name in ("east", "west"):
        sites.add(name, listens=True)
    for name, barred in [("h00", "east"), ("h01", "west"), ("h02", "east")]:
        sites.add(name, ROWS[name], proxy=True)
        sites.proxies[name].barred = int(sites.home(barred).policy().listen.rpartition(":")[2])
        sites.kill(name)
        sites.serve(name)
    sites.settle()
    assert "its rules forbid it" in sites.site("members", "h00")
    assert used(ask(sites, "h00", "describe").out) == {"h00", "h01", "h02"}


def test_a_proxy_looks_up_the_listeners_name(sites):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    where = "--listen", f"tcp://hub.invalid:{port}", "--bind", f"tcp://127.0.0.1:{port}"
    sites.site("create", "hub", "--name", "hub", *where)
    sites.names.append("hub")
    sites.serve("hub")
    sites.add("a", proxy=True)
    sites.settle()
    assert sites.proxies["a"].asked == {"hub.invalid"}
