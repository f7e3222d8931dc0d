"""A connection to a listener from the test itself, with any key."""

from contextlib import closing, contextmanager

import zmq

from p2p_agent.site.links import messages
from p2p_agent.site.membership.identity import Identity


class Outsider:
    def __init__(self, socket):
        self.socket = socket

    def say(self, message):
        self.socket.send(message if isinstance(message, bytes) else messages.encode(message))

    def hear(self, kind):
        while self.socket.poll(20_000):
            if isinstance(message := messages.decode(self.socket.recv(), messages.OnLink), kind):
                return message
        raise AssertionError(f"no {kind.__name__} came")


@contextmanager
def dialing(sites, listener, identity=None):
    home, own = sites.home(listener), (identity or Identity(b"s" * 32)).curve
    with zmq.Context() as context, closing(context.socket(zmq.DEALER)) as socket:
        socket.linger = 0
        socket.curve_serverkey = home.identity.curve.public.encode()
        socket.curve_publickey, socket.curve_secretkey = own.public.encode(), own.secret.encode()
        socket.connect(home.policy().listen)
        yield Outsider(socket)
