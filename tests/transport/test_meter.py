"""An inlet of the test's own, and a keyed neighbor that sends what no node would."""

import socket
import sys
import time
from contextlib import suppress

import pytest
import zmq

from p2p_agent.transport.inlet import Inlet
from p2p_agent.transport.keys import new_key
from p2p_agent.transport.meter import Meter
from tests.harness import KEYLESS_GREETING, wait_for

OURS, HONEST, FORGER = new_key(), new_key(), new_key()
MOST_BYTES = 2**20


@pytest.fixture
def listen(stack, context, port):
    def listen(metered, key=OURS):
        meter = Meter(MOST_BYTES, 3) if metered else None
        allowed = [HONEST.public, FORGER.public]
        inlet = Inlet(context, {0: f"tcp://127.0.0.1:{port}"}, key, allowed, 2**16, 8, meter=meter)
        stack.callback(inlet.close)
        return inlet

    return listen


@pytest.fixture
def dial(stack, context, port):
    def dial(key, reconnect_ivl=100):
        push = stack.enter_context(context.socket(zmq.PUSH))
        push.curve_publickey, push.curve_secretkey = key.public.encode(), key.secret.encode()
        push.curve_serverkey, push.reconnect_ivl = OURS.public.encode(), reconnect_ivl
        push.connect(f"tcp://127.0.0.1:{port}")
        return push

    return dial


def test_extra_frames_count_as_one_bad_message_and_their_key_is_refused(listen, dial):
    inlet = listen(metered=True)
    dial(FORGER).send_multipart([b"x"] * 1000)
    assert wait_for(lambda: inlet.drain(0, 2000)) == [(FORGER.public, b"")]
    wait_for(lambda: inlet.connections["refused"])
    dial(HONEST).send(b"hello")
    assert wait_for(lambda: inlet.drain(0, 9)) == [(HONEST.public, b"hello")]


def test_a_handshake_that_is_broken_off_is_no_refusal(listen, port):
    inlet = listen(metered=False)
    socket.create_connection(("127.0.0.1", port), 30).close()
    wait_for(lambda: inlet.connections["closed"])
    assert inlet.connections["refused"] == 0


def test_control_without_a_meter_each_frame_is_a_message(listen, dial):
    inlet = listen(metered=False)
    dial(FORGER).send_multipart([b"x"] * 1000)
    assert len(wait_for(lambda: inlet.drain(0, 2000))) == 1000


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux counts a connection's bytes")
@pytest.mark.parametrize("metered", [True, False])
def test_a_message_that_never_ends_is_cut_off_only_by_a_meter(listen, port, metered):
    inlet = listen(metered, key=None)
    ready = b"\x04\x1a\x05READY\x0bSocket-Type\x00\x00\x00\x04PUSH"
    frame = b"\x03" + (2**16).to_bytes(8) + bytes(2**16)  # long, and with more to come
    with socket.create_connection(("127.0.0.1", port), 30) as connection:
        with connection.makefile("rb") as answers:
            for message in KEYLESS_GREETING, ready:  # ZeroMQ answers each with one as long
                connection.sendall(message)
                assert len(answers.read(len(message))) == len(message)
        with suppress(ConnectionError):
            for _ in range(16 * MOST_BYTES // len(frame)):
                connection.sendall(frame)
        if metered:
            wait_for(lambda: inlet.connections["closed"] and not inlet.drain(0, 9))
        else:
            connection.sendall(b"\x00\x00")
            assert len(wait_for(lambda: inlet.drain(0, 999))) > 250


def test_a_sender_that_has_filled_the_buffer_learns_that_it_is_cut_off(stack):
    server = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
    sender = stack.enter_context(socket.create_connection(server.getsockname(), 0.2))
    meter = Meter(MOST_BYTES, most_connections=0)
    meter.ports = {server.getsockname()[1]}
    with server.accept()[0] as connection:
        with pytest.raises(TimeoutError):
            sender.sendall(bytes(2**26))
        meter.note(zmq.EVENT_ACCEPTED, connection.fileno())
        meter.enforce()
        with suppress(ConnectionError):
            while connection.recv(2**16):  # as ZeroMQ does, before it closes its end
                pass
    sender.settimeout(30)
    with pytest.raises(ConnectionError):
        sender.sendall(bytes(2**26))


@pytest.mark.parametrize("pause_s", [0, 0.05])
def test_honest_traffic_of_many_times_the_bound_is_not_cut(listen, dial, monkeypatch, pause_s):
    """The pause is in the middle of each measurement, as on a busy machine."""
    ask = socket.socket.getsockopt
    monkeypatch.setattr(socket.socket, "getsockopt", lambda *a: time.sleep(pause_s) or ask(*a))
    inlet, push = listen(metered=True), dial(HONEST)
    for _ in range(400):
        push.send(bytes(60_000))
    arrived = []
    wait_for(lambda: arrived.extend(inlet.drain(0, 20)) or len(arrived) == 400)
    assert inlet.connections["closed"] == 0


def test_a_key_keeps_only_its_newest_connections(listen, dial):
    inlet, monitors = listen(metered=True), []
    for key in [HONEST, *[FORGER] * 5]:
        push = dial(key, reconnect_ivl=-1)
        monitors.append(push.get_monitor_socket(zmq.EVENT_DISCONNECTED))
        push.send(b"hello")
        wait_for(lambda: inlet.drain(0, 9))
    wait_for(lambda: sum(monitor.poll(0) > 0 for monitor in monitors) >= 2)
    cut = [at for at, monitor in enumerate(monitors) if monitor.poll(0)]
    for monitor in monitors:
        monitor.close(0)
    assert cut == [1, 2]
