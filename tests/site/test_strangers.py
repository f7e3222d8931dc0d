"""What anyone can do to a listener's port, and to a dialer's proxy."""

import random
import socket
import sys
import time
from contextlib import ExitStack, closing

import msgpack
import psutil
import pytest

from benchmarks.network.relay import Relay
from p2p_agent.settings.address import parse_address
from p2p_agent.site.links import messages
from p2p_agent.site.links.messages import Call, Hello, Parcel, TurnedAway
from p2p_agent.site.log import MAX_REFUSALS, Log
from p2p_agent.site.membership.identity import Identity
from p2p_agent.transport.probe import diagnose
from p2p_agent.transport.two_way import MAX_STRANGERS
from tests.harness import KEYLESS_GREETING, wait_for
from tests.site.outsider import dialing


@pytest.fixture
def hub(sites):
    sites.add("hub", listens=True)
    sites.add("a")
    sites.settle()
    yield psutil.Process(sites.serving["hub"].pid)
    sites.settle()


def test_a_stranger_is_told_nothing_and_can_ask_nothing(sites, hub):
    own, rng = Identity(b"s" * 32), random.Random(0)
    keys = [sites.home(name).identity.key for name in ("hub", "a")]
    call = messages.encode(Call(id="0" * 12, request="{}", sites=keys))
    with dialing(sites, "hub", own) as stranger:
        stranger.say(Hello(digest=""))
        assert stranger.hear(messages.OnLink) == TurnedAway(why="unknown")
        for sender in (own.key, keys[1]):
            seals, body = own.seal(keys[:1], call)
            stranger.say(Parcel(sender=sender, seals=seals, body=body))
        stranger.say(msgpack.packb([2, "Hello", {}]))
        for _ in range(20):
            stranger.say(rng.randbytes(rng.randint(1, 200)))
        wait_for(lambda: "its protocol is 2, and ours 1" in sites.log("hub"))
    assert "Refused a stranger" in sites.log("hub") and "Request" not in sites.log("hub")
    with dialing(sites, "hub", member := sites.home("a").identity) as control:
        seals, body = member.seal(keys[:1], call)
        control.say(Parcel(sender=member.key, seals=seals, body=body))
        wait_for(lambda: "Request from a" in sites.log("hub"))


def test_strangers_connections_are_bounded(sites, hub):
    place, before = parse_address(sites.home("hub").policy().listen), hub.num_fds()
    with ExitStack() as stack:
        for _ in range(2 * MAX_STRANGERS):
            stack.enter_context(socket.create_connection(place))
        wait_for(lambda: before + 50 < hub.num_fds() <= before + MAX_STRANGERS, 8)
        assert sites.up("hub") == {"hub", "a"}
        stack.enter_context(socket.create_connection(place)).sendall(KEYLESS_GREETING)
        assert "Joined" in sites.site("join", "b", sites.invite("b"))


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux counts a connection's bytes")
def test_a_message_of_endless_frames_is_cut(sites, hub):
    before = hub.memory_info().rss
    with dialing(sites, "hub") as stranger:
        stranger.socket.send_multipart([bytes(2**20)] * 600, copy=False)
        most = max((time.sleep(0.05), hub.memory_info().rss)[1] for _ in range(60))
    assert most - before < 200e6


def test_refusals_cannot_fill_the_log(tmp_path):
    log = Log(tmp_path / "site.log")
    log.tick(0)
    for count in range(5000):
        log.refuse(f"stranger {count // 2}")
    log.tick(601)
    *lines, last = log.path.read_text().splitlines()
    assert len(lines) == MAX_REFUSALS and "4,800 more" in last


def test_a_failure_to_connect_says_which_side_to_look_at():
    with socket.socket() as shut, socket.create_server(("127.0.0.1", 0)) as mute:
        shut.bind(("127.0.0.1", 0))
        nobody, other = (f"127.0.0.1:{end.getsockname()[1]}" for end in (shut, mute))
        with closing(Relay()) as proxy:
            for through in (None, f"socks5://127.0.0.1:{proxy.port}"):
                assert "Look at that side" in diagnose(f"tcp://{nobody}", through)
        assert "does not answer. Look at this side" in diagnose(f"tcp://{other}", nobody)
        assert "not by p2p-site" in diagnose(f"tcp://{other}", None)
        with closing(Relay(login=b"\2me\6secret")) as proxy:
            answers = [
                diagnose(f"tcp://{nobody}", f"{login}127.0.0.1:{proxy.port}")
                for login in ("", "me:x@", "me:secret@")
            ]
        assert "wants a user" in answers[0] and "does not take" in answers[1]
        assert "that side" in answers[2]
