"""A loopback TCP relay that plays a long, a narrow or a broken link."""

import asyncio
import socket
import threading
import time
from collections.abc import Sequence
from contextlib import suppress

_CHUNK_BYTES = 2**16
_AHEAD_S = 0.05  # a flow books so much of a lane, which then stays full if the relay wakes late


class Lane:
    """One direction of a link. All relays that are given it share its rate."""

    def __init__(self, bytes_per_s: float) -> None:
        self._rate, self._free_at, self._turn = bytes_per_s, 0.0, threading.Lock()
        self.carried = 0

    def book(self, size: int, now: float) -> float:
        """Return when so many bytes will have passed."""
        with self._turn:
            self.carried += size
            self._free_at = max(now, self._free_at) + size / self._rate
            return self._free_at


class Relay:
    """To the port `target`, or else as a SOCKS5 proxy, which reaches nothing but loopback."""

    def __init__(
        self,
        target: int | None = None,
        delay_s: float = 0,
        login: bytes = b"",
        forth: Sequence[Lane] = (),
        back: Sequence[Lane] = (),
    ) -> None:
        """What goes to the target takes all the lanes `forth`, and its answers those `back`."""
        self._forth, self._back = forth, back
        self._target, self._delay_s, self._login = target, delay_s, login
        self.cut = False  # nothing passes, and neither side is told
        self.barred = 0  # a port that SOCKS clients may not reach
        self.asked: set[str] = set()  # the hosts that SOCKS clients have named
        self._socket = socket.create_server(("127.0.0.1", 0))
        if forth:  # or the kernel would take megabytes off the sender's hands
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2 * _CHUNK_BYTES)
        self.port: int = self._socket.getsockname()[1]
        self._closed = False
        self._thread = threading.Thread(target=lambda: asyncio.run(self._serve()))
        self._thread.start()

    def close(self) -> None:
        self._closed = True
        self._thread.join()

    async def _serve(self) -> None:
        server = await asyncio.start_server(self._relay, sock=self._socket)
        while not self._closed:
            await asyncio.sleep(0.1)
        server.close()

    async def _relay(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        ends = [writer]
        with suppress(OSError, asyncio.IncompleteReadError, asyncio.CancelledError):
            port = self._target or await self._socks(reader, writer)
            if port == self.barred:
                writer.write(b"\5\2\0\1" + bytes(6))
                raise ConnectionRefusedError
            try:
                far_reader, far_writer = await asyncio.open_connection("127.0.0.1", port)
            except OSError:
                writer.write(b"" if self._target else b"\5\5\0\1" + bytes(6))
                raise
            ends.append(far_writer)
            writer.write(b"" if self._target else b"\5\0\0\1" + bytes(6))
            for end in ends:
                end.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            await asyncio.gather(
                self._pass(reader, far_writer, self._forth),
                self._pass(far_reader, writer, self._back),
            )
        for end in ends:
            end.close()

    async def _socks(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> int:
        await reader.readexactly((await reader.readexactly(2))[1])
        writer.write(b"\5\2" if self._login else b"\5\0")
        if self._login:  # the user and the password, each after its length
            writer.write(b"\1\0" if await reader.read(600) == b"\1" + self._login else b"\1\1")
        named = (await reader.readexactly(4))[3] == 3
        host = await reader.readexactly((await reader.readexactly(1))[0] if named else 4)
        self.asked.add(host.decode() if named else socket.inet_ntoa(host))
        return int.from_bytes(await reader.readexactly(2))

    async def _pass(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, lanes: Sequence[Lane]
    ) -> None:
        queue: asyncio.Queue[tuple[float, bytes]] = asyncio.Queue(256)

        async def deliver() -> None:
            while (item := await queue.get())[1]:
                await asyncio.sleep(item[0] - time.monotonic())
                while self.cut:
                    await asyncio.sleep(0.05)
                with suppress(OSError):
                    writer.write(item[1])
                    await writer.drain()
            writer.close()

        delivering = asyncio.create_task(deliver())
        with suppress(OSError):
            while data := await reader.read(_CHUNK_BYTES):
                now = time.monotonic()
                passed = max((lane.book(len(data), now) for lane in lanes), default=now)
                await queue.put((passed + self._delay_s, data))
                if passed > now + _AHEAD_S:
                    await asyncio.sleep(passed - now - _AHEAD_S)
        await queue.put((0, b""))
        await delivering
