"""Loopback TCP proxies that play bad links."""

import random
import select
import socket
import socketserver
import threading
import time
from contextlib import contextmanager, suppress


@contextmanager
def cutting_proxy(target_port, seed, lasts=(500, 6000)):
    """It cuts each connection after a random number of bytes."""
    rng = random.Random(seed)

    class Relay(socketserver.BaseRequestHandler):
        def handle(self):
            budget = rng.randint(*lasts)
            with suppress(OSError), socket.create_connection(("127.0.0.1", target_port)) as far:
                other = {far: self.request, self.request: far}
                while budget > 0 and (ready := select.select(list(other), [], [], 30)[0]):
                    if not (data := ready[0].recv(65536)):
                        return
                    other[ready[0]].sendall(data[:budget])
                    budget -= len(data)
                self.server.cuts += 1

    with _serving(Relay) as server:
        yield server


@contextmanager
def narrow_proxy(target_port, bytes_per_s):
    """All connections share the rate, as on one slow link. `carried` counts the bytes sent in."""
    turn = threading.Lock()

    class Relay(socketserver.BaseRequestHandler):
        def handle(self):
            with suppress(OSError), socket.create_connection(("127.0.0.1", target_port)) as far:
                other = {far: self.request, self.request: far}
                while ready := select.select(list(other), [], [], 30)[0]:
                    if not (data := ready[0].recv(bytes_per_s // 50)):
                        return
                    with turn:
                        time.sleep(len(data) / bytes_per_s)
                        self.server.carried += len(data)
                    other[ready[0]].sendall(data)

    with _serving(Relay) as server:
        yield server


@contextmanager
def _serving(relay):
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), relay) as server:
        server.daemon_threads, server.cuts, server.carried = True, 0, 0
        threading.Thread(target=server.serve_forever, args=(0.05,)).start()
        try:
            yield server
        finally:
            server.shutdown()


@contextmanager
def recording_proxy(target_port):
    """`streams` has all that each connection has sent in."""

    class Relay(socketserver.BaseRequestHandler):
        def handle(self):
            streams.append(heard := bytearray())
            with suppress(OSError), socket.create_connection(("127.0.0.1", target_port)) as far:
                other = {far: self.request, self.request: far}
                for end in other:
                    end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                while ready := select.select(list(other), [], [], 30)[0]:
                    if not (data := ready[0].recv(65536)):
                        return
                    heard += data * (ready[0] is self.request)
                    other[ready[0]].sendall(data)

    streams = []
    with _serving(Relay) as server:
        server.streams = streams
        yield server
