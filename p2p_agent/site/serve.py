"""`p2p-site serve`: one loop over a site's links, its commands and its workers.

It loads neither numpy nor a table reader, and no failure in the loop ends it.
"""

import shutil
import signal
import socket
import threading
import time
import traceback
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import Any

import zmq

from p2p_agent.errors import InputError, RunError
from p2p_agent.node.process import GRACE_S, release_freed_memory, stop_signals
from p2p_agent.site.analyses.desk import Desk
from p2p_agent.site.home import Home
from p2p_agent.site.keeper import Keeper
from p2p_agent.site.links import messages
from p2p_agent.site.links.channel import Channel, listening
from p2p_agent.site.links.lines import SILENCE_S, Lines
from p2p_agent.site.log import Log
from p2p_agent.site.membership.identity import link_key
from p2p_agent.site.policy import Policy
from p2p_agent.transport.inlet import await_address
from p2p_agent.transport.probe import diagnose

MAX_CLIENTS = 64
_TICK_S = 0.5
_BURST_BYTES = 2**16
_ADDRESS_S = 60.0  # at boot, for this machine's address to come


def serve(home: Home) -> None:
    policy, stop = home.policy(), threading.Event()
    home.members()  # a fault in the home shows before any port is open
    with ExitStack() as stack:
        stack.enter_context(home.serving())
        shutil.rmtree(home.scratch, ignore_errors=True)  # a kill may have left prepared rows
        log = Log(home.log_file)
        if bind := policy.listen and (policy.bind or policy.listen):
            await_address(bind, _ADDRESS_S, lambda text: log.note(text.replace("--listen", "bind")))
        for number in stop_signals():
            signal.signal(number, lambda *_: stop.set())
        key = home.identity.curve
        try:
            lines = stack.enter_context(closing(Lines(key, bind, policy.proxy)))
        except InputError as error:  # the port may come free, so a supervisor should try again
            raise RunError(str(error)) from None
        control = stack.enter_context(listening(home.socket))
        stack.callback(home.socket.unlink, missing_ok=True)
        Server(home, policy, lines, control, log).run(stop)


class Server:
    def __init__(
        self, home: Home, policy: Policy, lines: Lines, control: socket.socket, log: Log
    ) -> None:
        self._home, self._policy, self._lines, self._control = home, policy, lines, control
        self._log, self._keeper = log, Keeper(home, policy, lines, log)
        self._board = self._keeper.board
        self._desk = Desk(home, self._board, log)
        self._clients: list[Channel] = []
        self._tick_at, self._strangers, self._received = 0.0, 0, 0
        self._down_since: dict[str, float] = {}  # of listeners; infinite once that is logged

    def run(self, stop: threading.Event) -> None:
        name, listen = self._board.members.called(self._home.identity.key), self._policy.listen
        self._log.note(f"Serving as {name}, {f'at {listen}' if listen else 'with no open port'}.")
        while not stop.is_set():
            self._turn()
        self._desk.close()
        deadline = time.monotonic() + GRACE_S + 2
        while not self._desk.idle and time.monotonic() < deadline:
            with self._surviving():
                self._board.now = time.monotonic()
                self._desk.tick()
            time.sleep(0.05)
        self._log.note("Stopped serving.")

    @contextmanager
    def _surviving(self) -> Iterator[None]:
        try:
            yield
        except (InputError, RunError, OSError, messages.Unreadable) as error:
            self._log.seldom(f"A fault: {error}.")
        except Exception as error:
            traceback.print_exc()
            self._log.seldom(f"A bug, which `serve` has outlived: {error!r}.")

    def _turn(self) -> None:
        board, workers = self._board, [*self._desk.workers()]
        channels = [*self._clients, *(channel for channel, _ in workers)]
        watched: list[tuple[Any, int]] = [
            (c.socket.fileno(), zmq.POLLIN | zmq.POLLOUT * bool(c.backlog)) for c in channels
        ]
        watched += [(self._control.fileno(), zmq.POLLIN), *self._lines.watched]
        wait_s = 0 if board.inbox else max(0.0, self._tick_at - time.monotonic())
        ready = dict(zmq.zmq_poll(watched, int(1000 * wait_s) + bool(wait_s)))
        board.now = time.monotonic()

        for link, data in self._lines.receive(board.now):
            with self._surviving():
                board.receive(link, data)
            self._received += len(data)
        anew = self._lines.connected_anew()
        board.greet(key for key in board.members.current if anew and link_key(key) in anew)
        for channel, hosting in workers:
            if channel.socket.fileno() in ready:
                with self._surviving():
                    hosting.on_worker()
        for client in [c for c in self._clients if c.socket.fileno() in ready]:
            with self._surviving():
                self._on_client(client)
        if self._control.fileno() in ready:
            self._accept()
        while board.inbox:
            sender, letter = board.inbox.popleft()
            with self._surviving():
                if isinstance(letter, messages.Join):
                    self._keeper.on_join(sender, letter)
                self._desk.on_letter(sender, letter)
        for channel in channels:
            channel.flush()
        if board.now >= self._tick_at:
            self._tick_at = board.now + _TICK_S
            for tick in self._keeper.look, board.tick, self._desk.tick, self._watch_links:
                with self._surviving():
                    tick()
            if self._received > _BURST_BYTES and self._desk.idle:
                self._received = 0
                release_freed_memory()

    def _accept(self) -> None:
        with suppress(OSError):
            client = Channel(self._control.accept()[0])
            if len(self._clients) < MAX_CLIENTS:
                self._clients.append(client)
            else:
                client.close()

    def _on_client(self, client: Channel) -> None:
        try:
            told = client.receive()
        except messages.Unreadable as fault:
            text = f"a command's message to `serve`: {fault}. After an upgrade, start `serve` again"
            client.send(messages.News(text=text, fatal=True))
            return
        for message in told:
            with self._surviving():
                self._keeper.look()
            if isinstance(message, messages.Ask):
                self._desk.ask(message, client)
            else:
                board, keys = self._board, self._board.members.current
                up, linked = [*filter(board.is_up, keys)], [*filter(board.is_linked, keys)]
                client.send(messages.Presence(up=up, linked=linked, troubles=board.troubles))
        if client.closed:
            self._clients.remove(client)
            client.close()
            self._desk.hang_up(client)

    def _watch_links(self) -> None:
        board, own, now = self._board, self._home.identity.key, self._board.now
        self._log.tick(now)
        for key, member in board.members.current.items():
            if not member.listen or key == own:
                continue
            if board.is_linked(key):
                if self._down_since.pop(key, now) == float("inf"):
                    self._log.note(f"Linked to {member.name} again.")
            elif now > self._down_since.setdefault(key, now) + SILENCE_S:
                self._down_since[key], found = float("inf"), board.troubles.get(key)
                probe = member.name, member.listen, found
                threading.Thread(target=self._explain, args=probe, daemon=True).start()
        if (door := self._lines.door) and door.connections["refused"] > self._strangers:
            self._strangers = door.connections["refused"]
            self._log.refuse("a connection that did not know this site's key")

    def _explain(self, name: str, address: str, found: str | None) -> None:
        why = found or diagnose(address, self._policy.proxy)
        self._log.note(f"No link to {name} at {address}: {why}.")
