"""The page's server: read-only, on a thread and an event loop of its own."""

import asyncio
import logging
import threading
from contextlib import suppress
from pathlib import Path

from aiohttp import web
from aiohttp.typedefs import Handler
from pydantic_core import to_json

from orchestrator.monitor.reading import history
from orchestrator.monitor.web.assets import STATIC, content_policy, plotly_script
from orchestrator.monitor.web.feed import TICK_S, Feed, overview
from orchestrator.monitor.web.listener import Listener
from p2p_agent.errors import InputError
from p2p_agent.problems.catalog import recorded_map

MAX_VIEWERS = 64
_STALLED_S = 30.0  # after which a viewer that reads nothing is hung up on
_GOODBYE_S = 2.0  # for viewers to be sent the final state
_HEADERS = {
    "Content-Security-Policy": content_policy(),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-cache",
}
_QUIET = logging.Logger("web", logging.CRITICAL)  # a bad request must not write over the terminal


class Server:
    """Serves from the first `show` until `close`. Open pages follow it from folder to folder."""

    def __init__(self, listener: Listener) -> None:
        self._listener = listener
        self._feed = Feed(Path())
        self._viewers: set[asyncio.Transport] = set()
        self._closing = asyncio.Event()
        self._mapping = asyncio.Lock()
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(
            target=lambda: self._loop.run_until_complete(self._serve()), name="web", daemon=True
        )

    def show(self, folder: Path) -> None:
        self._feed = Feed(folder)
        if self._thread.ident is None:
            self._thread.start()

    def close(self) -> None:
        if self._thread.is_alive():
            self._loop.call_soon_threadsafe(self._closing.set)
            self._thread.join(3 * _GOODBYE_S)
        if not self._thread.is_alive():
            self._loop.close()

    async def _serve(self) -> None:
        app = web.Application(middlewares=[self._admit], client_max_size=1024)
        app.on_response_prepare.append(_add_headers)
        app.router.add_get("/", _page)
        app.router.add_get("/static/{name}", _static)
        app.router.add_get("/stream", self._stream, allow_head=False)
        app.router.add_get("/status.json", self._status)
        app.router.add_get("/agents/{id:[0-9]{1,10}}.json", self._agent)
        app.router.add_get("/map.json", self._map)
        app.router.add_get("/metrics", self._metrics)
        runner = web.AppRunner(app, access_log=None, logger=_QUIET, shutdown_timeout=_GOODBYE_S / 2)
        await runner.setup()
        await web.SockSite(runner, self._listener.socket).start()
        await self._closing.wait()
        await runner.cleanup()

    @web.middleware
    async def _admit(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        if not self._listener.accepts_host(request.headers.get("Host", "")):
            raise web.HTTPForbidden(text="This page answers only to localhost.\n")
        bearer = request.headers.get("Authorization", "").removeprefix("Bearer ")
        public = request.match_info.handler is _static  # the program's own files; none of a run's
        if not public and not self._listener.accepts_token(request.query.get("token", bearer)):
            raise web.HTTPUnauthorized(
                text="This page needs its token. Open the address that the command printed.\n",
                headers={"WWW-Authenticate": "Bearer"},
            )
        return await handler(request)

    async def _stream(self, request: web.Request) -> web.StreamResponse:
        if len(self._viewers) >= MAX_VIEWERS or (transport := request.transport) is None:
            raise web.HTTPServiceUnavailable(text=f"Over the limit of {MAX_VIEWERS} viewers.\n")
        response = web.StreamResponse(headers={"Content-Type": "text/event-stream"})
        self._viewers.add(transport)
        try:
            await response.prepare(request)
            await self._send(response)
        except (ConnectionError, TimeoutError):
            transport.abort()
        finally:
            self._viewers.discard(transport)
        return response

    async def _send(self, response: web.StreamResponse) -> None:
        sent: dict[str, bytes] = {}
        last = False
        while not last:
            feed, last = self._feed, self._closing.is_set()
            feed.refresh(at_once=last)
            parts = dict(feed.parts)
            if news := [part for name, part in parts.items() if sent.get(name) is not part]:
                async with asyncio.timeout(_STALLED_S):
                    await response.write(b"".join(news))
            sent = parts
            with suppress(TimeoutError):
                await asyncio.wait_for(self._closing.wait(), TICK_S / 2)

    async def _status(self, _: web.Request) -> web.Response:
        self._feed.watcher.look()
        return _json(overview(self._feed.watcher))

    async def _agent(self, request: web.Request) -> web.Response:
        watcher, agent = self._feed.watcher, int(request.match_info["id"])
        watcher.look()
        member = next((member for member in watcher.members.in_order if member.id == agent), None)
        if member is None:
            raise web.HTTPNotFound(text=f"There is no agent {agent}.\n")
        past = history.past(watcher.folder, agent, watcher.status.round)
        return _json(dict(member) | {"past": past})

    async def _map(self, _: web.Request) -> web.Response:
        async with self._mapping:  # one at a time, however many ask
            try:
                return _json(await asyncio.to_thread(recorded_map, self._feed.watcher.folder))
            except (InputError, OSError):  # nothing is fitted yet, or the file is damaged
                return _json(None)

    async def _metrics(self, _: web.Request) -> web.Response:
        from orchestrator.monitor.web.exposition import CONTENT_TYPE, exposition

        watcher = self._feed.watcher
        watcher.look()
        return web.Response(body=exposition(watcher), headers={"Content-Type": CONTENT_TYPE})


def _json(content: object) -> web.Response:
    return web.Response(body=to_json(content), content_type="application/json")


async def _add_headers(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)


async def _page(_: web.Request) -> web.FileResponse:
    return web.FileResponse(STATIC / "index.html")


async def _static(request: web.Request) -> web.FileResponse:
    known = {path.name: path for path in (*STATIC.iterdir(), plotly_script())}
    if (path := known.get(request.match_info["name"])) is None:
        raise web.HTTPNotFound
    return web.FileResponse(path)
