"""Peers that should not be heard, played by the test against nodes that it started."""

import socket
import stat
import threading
import time
from contextlib import suppress

import numpy as np
import pytest
import zmq

from p2p_agent.files.schema import digest
from p2p_agent.node.engines import make_engine
from p2p_agent.node.identity import terms
from p2p_agent.protocol import wire
from p2p_agent.settings.address import parse_address
from p2p_agent.settings.peers import read_peers
from p2p_agent.transport.keys import new_key, read_key, write_key
from p2p_agent.transport.telemetry import run_tag
from tests.harness import KEYLESS_GREETING, events, final, read_json, topology, wait_for
from tests.processes.by_hand import assert_same_bits, gathered, quiet_result, write_peers

CONTENT = topology(agents=3, rounds=100)


@pytest.fixture
def dial():
    context, sockets = zmq.Context(), []

    def dial(address, key=None, server=None):
        push = context.socket(zmq.PUSH)
        push.sndtimeo = 1000
        sockets.append(push)
        if key:
            push.curve_publickey, push.curve_secretkey = key.public.encode(), key.secret.encode()
            push.curve_serverkey = server.public.encode()
        push.connect(address)
        return push

    yield dial
    context.destroy(linger=0)


def forgery(folder):
    """Plausible values for round 0, in the name of agent 1."""
    peers = read_peers(folder / "peers.toml")
    engine = make_engine(peers, peers.graph, [1])
    run = int(digest(terms(peers, engine)), 16)
    return wire.encode(wire.Values(run, 1, 0, wire.pack_floats(np.full(engine.width, 9.0))))


def greet_without_a_key(address):
    """It waits to be turned away. ZeroMQ may hang up first, which is no refusal."""
    with socket.create_connection(parse_address(address), 60) as connection:
        connection.sendall(KEYLESS_GREETING)
        with suppress(ConnectionError):
            while connection.recv(64):
                pass


def test_no_key_a_wrong_key_and_anothers_name_change_nothing_and_are_reported(
    spawn, tmp_path, dial
):
    keys = [new_key() for _ in range(4)]
    for index, key in enumerate(keys):
        write_key(tmp_path / f"{index}.key", key)
    collector_at = f"tcp://127.0.0.1:{spawn.port()}"
    peers = write_peers(spawn, CONTENT, keys, collector=collector_at, collector_key=keys[3].public)
    collector = spawn.orchestrator("collect", "peers.toml", "--out", "run", "--key", "3.key")
    target, forged = spawn.agent(0, "--key", "0.key"), forgery(tmp_path)
    tag = run_tag(read_peers(tmp_path / "peers.toml"))
    false_result = wire.Sample(tag, wire.pack_ids([1]), 100, 0.0, bytes(48), {})
    for key in (None, new_key(), keys[2]):
        dial(peers["peers"][0]["address"], key, keys[0]).send(forged)
        dial(collector_at, key, keys[3]).send(wire.encode(false_result))
    wait_for(
        lambda: "may not speak here for agent 1" in target.output and "refused" in target.output
    )
    wait_for(lambda: (tmp_path / "run" / "status.json").exists())
    wait_for(
        lambda: any("speak for agent 1" in e["text"] for e in events(tmp_path / "run", "dropped"))
    )
    for address in (peers["peers"][0]["address"], collector_at):
        greet_without_a_key(address)

    for process in [spawn.agent(1, "--key", "1.key"), spawn.agent(2, "--key", "2.key"), collector]:
        process.finish()
    assert_same_bits(final(tmp_path / "run"), quiet_result(CONTENT))
    dropped = read_json(tmp_path / "run" / "summary.json")["dropped"]
    assert dropped["impostor"] == 2 and dropped["refused"] >= 4
    for path in tmp_path.rglob("*"):
        if path.is_file() and path.suffix != ".key":
            assert not any(key.secret.encode() in path.read_bytes() for key in keys), path


def test_control_without_keys_the_same_forgery_changes_the_result(spawn, tmp_path, dial):
    peers = write_peers(spawn, CONTENT)
    target, forger = spawn.agent(0), dial(peers["peers"][0]["address"])
    forger.send(forgery(tmp_path))
    forger.send(b"junk")
    wait_for(lambda: "malformed" in target.output)
    spawn.agent("1-2").finish(), target.finish()
    assert not np.array_equal(gathered(tmp_path, 0, "1-2"), quiet_result(CONTENT))


def test_a_flood_starves_neither_timers_nor_neighbors(spawn, tmp_path, dial):
    address = write_peers(spawn, CONTENT)["peers"][0]["address"]
    target, flooder, done = spawn.agent(0), dial(address), threading.Event()
    dial(address).send(bytes(10_000_000))

    def flood():
        deadline = time.monotonic() + 60
        while not done.is_set() and time.monotonic() < deadline:
            if flooder.poll(100, zmq.POLLOUT):
                flooder.send(b"\x93junk")

    thread = threading.Thread(target=flood)
    thread.start()
    try:
        wait_for(lambda: "(1000 so far)" in target.output and "waiting for" in target.output)
        spawn.agent("1-2").finish(), target.finish()
    finally:
        done.set()
        thread.join()
    assert_same_bits(gathered(tmp_path, 0, "1-2"), quiet_result(CONTENT))


def test_the_key_command_keeps_the_secret_to_its_owner(spawn, tmp_path):
    first, again = (spawn.orchestrator("key", "a.key").finish() for _ in range(2))
    assert first == again == read_key(tmp_path / "a.key").public + "\n"
    assert stat.S_IMODE((tmp_path / "a.key").stat().st_mode) == 0o600
    write_peers(spawn, CONTENT, [new_key() for _ in range(3)])
    assert "this is not the key of agent 0" in spawn.agent(0, "--key", "a.key").finish(2)
