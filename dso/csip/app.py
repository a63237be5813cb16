"""The resources of IEEE 2030.5. Each is made from the site of the client's certificate alone."""

import asyncio
import re
from collections.abc import Awaitable, Callable, Sequence
from concurrent.futures import Executor
from typing import TypeVar
from urllib.parse import quote
from xml.etree.ElementTree import Element
from xml.sax.saxutils import escape

from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.routing import Route
from starlette.types import ASGIApp, Receive, Scope, Send

from dso.csip import documents
from dso.csip.documents import Node, fields, node
from dso.csip.parsing import BAD_FORMAT, LARGEST_BYTES, LIMIT_REACHED, Refused, parse
from dso.csip.reports import Client, Reports
from dso.csip.schedule import Schedule
from dso.store import Site
from feederflex_base import RunError

LONGEST_POLL_S = 60

Result = TypeVar("Result")
Handler = Callable[["_Visit"], Node | Awaitable[Response]]


def csip_app(schedule: Schedule, reports: Reports, writer: Executor) -> ASGIApp:
    """A request's state holds the `lfdi` of its certificate. `writer` has one thread."""

    def route(path: str, **handlers: Handler) -> Route:
        async def endpoint(request: Request) -> Response:
            site = schedule.sites[request.state.lfdi]
            if request.path_params.get("lfdi", site.lfdi) != site.lfdi:
                return Response(status_code=403)
            handler = handlers["GET" if request.method == "HEAD" else request.method]
            try:
                answer = handler(_Visit(request, site, schedule, reports, writer))
                return _xml(answer) if isinstance(answer, Node) else await answer
            except Refused as refusal:
                asked = f"{request.method} {quote(request.scope['path'][:120])}"
                reports.tell(site.lfdi, path, f"site {site.lfdi}: {asked} is refused: {refusal}.")
                return _xml(documents.error(refusal.reason_code), refusal.status)
            except RunError as error:
                reports.tell("", "disk", f"reports are turned away: {error}")
                return Response(status_code=503)
            except ClientDisconnect:
                return Response(status_code=400)

        return Route(path, endpoint, methods=list(handlers))

    def one_and_all(path: str, tag: str, items: Callable[[_Visit], Sequence[Node]]) -> list[Route]:
        return [
            route(path, GET=lambda visit: visit.listing(tag, items(visit))),
            route(path + "/{item}", GET=lambda visit: visit.member(items(visit))),
        ]

    def stated(path: str, tag: str) -> Route:
        return route(path, GET=lambda visit: visit.stated(tag), PUT=lambda visit: visit.state(tag))

    home = "/edev/{lfdi}"
    routes = [
        route("/dcap", GET=lambda visit: documents.capability(len(visit.usage_points()))),
        route("/tm", GET=lambda visit: documents.clock(visit.now_s, visit.poll_s)),
        route("/edev", GET=lambda visit: visit.listing("EndDeviceList", [visit.end_device()])),
        route(home, GET=_Visit.end_device),
        route(f"{home}/rg", GET=lambda visit: documents.registration(visit.site, schedule.since_s)),
        stated(f"{home}/cp", "csipaus:ConnectionPoint"),
        *one_and_all(f"{home}/der", "DERList", lambda visit: [documents.der(visit.site)]),
        *(stated(f"{home}/der/1/{name}", tag) for name, tag in documents.DER_REPORTS.items()),
        *one_and_all(f"{home}/fsa", "FunctionSetAssignmentsList", _Visit.assignments),
        *one_and_all(f"{home}/derp", "DERProgramList", _Visit.programs),
        route(f"{home}/derp/1/dderc", GET=_Visit.default_control),
        *one_and_all(f"{home}/derp/1/derc", "DERControlList", _Visit.controls),
        route(f"{home}/rsp", POST=_Visit.respond),
        route(
            "/mup",
            GET=lambda visit: visit.listing("MirrorUsagePointList", visit.usage_points()),
            POST=_Visit.mirror,
        ),
        route(
            "/mup/{lfdi}/{item}",
            GET=lambda visit: visit.member(visit.usage_points()),
            POST=_Visit.post_readings,
            DELETE=_Visit.drop_usage_point,
        ),
    ]
    app = Starlette(routes=routes, exception_handlers={HTTPException: _without_body})
    app.router.redirect_slashes = False

    async def for_listed_sites(scope: Scope, receive: Receive, send: Send) -> None:
        if (lfdi := scope["state"]["lfdi"]) in schedule.sites:
            await app(scope, receive, send)
        else:
            reports.tell(lfdi, "", f"the certificate with the LFDI {lfdi} is not among the sites.")
            await Response(status_code=403, headers={"Connection": "close"})(scope, receive, send)

    return for_listed_sites


class _Visit:
    """One request of a listed site."""

    def __init__(
        self, request: Request, site: Site, schedule: Schedule, reports: Reports, writer: Executor
    ) -> None:
        self._request, self._schedule = request, schedule
        self._reports, self._writer = reports, writer
        self.site, self.now_s = site, schedule.now_s()
        self.poll_s = min(LONGEST_POLL_S, schedule.interval_s)
        self._path: str = request.scope["path"]

    def listing(self, tag: str, items: Sequence[Node]) -> Node:
        start, most = self._query("s", 0), self._query("l", 1)
        # Controls are polled with their program.
        rate = {} if tag == "DERControlList" else {"pollRate": self.poll_s}
        return documents.listing(tag, items, slice(start, start + most), href=self._path, **rate)

    def member(self, items: Sequence[Node]) -> Node:
        for item in items:
            if f' href="{self._path}"' in item.attributes:
                return item
        raise HTTPException(404)

    def end_device(self) -> Node:
        return documents.end_device(self.site, self._schedule.since_s)

    def assignments(self) -> list[Node]:
        return [documents.assignments(self.site, len(self.programs()))]

    def programs(self) -> list[Node]:
        if not self._schedule.has_program(self.site, self.now_s):
            return []
        return [documents.program(self.site, len(self._schedule.controls(self.site, self.now_s)))]

    def default_control(self) -> Node:
        self._require_program()
        return documents.default_control(self.site)

    def controls(self) -> list[Node]:
        self._require_program()
        after_s, served = self._query("a", 0), self._schedule.controls(self.site, self.now_s)
        return [documents.control(self.site, c, self.now_s) for c in served if c.start_s > after_s]

    def usage_points(self) -> list[Node]:
        return [
            node(
                "MirrorUsagePoint",
                fields(mRID=name),
                "" if point.description is None else fields(description=escape(point.description)),
                fields(roleFlags=point.role_flags, serviceCategoryKind=point.service),
                fields(status=point.status, deviceLFDI=self.site.lfdi),
                fields(postRate=documents.POST_RATE_S),
                href=self._href_of(name),
            )
            for name, point in sorted(self._client.usage_points.items(), reverse=True)
        ]

    def stated(self, tag: str) -> Node:
        if tag not in self._client.documents:
            raise HTTPException(404)
        return node(tag, self._client.documents[tag], href=self._path)

    async def state(self, tag: str) -> Response:
        # Clients take the DER's resources to exist, and some take 201 there for a failure.
        is_new = tag not in (*self._client.documents, *documents.DER_REPORTS.values())
        await self._report(self._reports.take_document, tag)
        return Response(status_code=201 if is_new else 204, headers={"Location": self._path})

    async def respond(self) -> Response:
        await self._report(self._reports.take_response, "DERControlResponse", "Response")
        return Response(status_code=201)

    async def mirror(self) -> Response:
        known = self._client.usage_points
        name = await self._report(self._reports.take_usage_point, "MirrorUsagePoint")
        status = 204 if name in known else 201
        return Response(status_code=status, headers={"Location": self._href_of(name)})

    async def post_readings(self) -> Response:
        name = self._request.path_params["item"]
        await self._report(
            lambda site, root: self._reports.take_readings(site, name, root),
            *("MirrorMeterReading", "MirrorMeterReadingList"),
        )
        return Response(status_code=201, headers={"Location": self._href_of(name)})

    async def drop_usage_point(self) -> Response:
        name = self._request.path_params["item"]
        job = self._writer.submit(self._reports.drop_usage_point, self.site, name)
        await asyncio.wrap_future(job)
        return Response(status_code=204)

    @property
    def _client(self) -> Client:
        return self._reports.clients[self.site.lfdi]

    def _href_of(self, usage_point: str) -> str:
        return f"/mup/{self.site.lfdi}/{usage_point}"

    def _require_program(self) -> None:
        if not self._schedule.has_program(self.site, self.now_s):
            raise HTTPException(404)

    def _query(self, name: str, default: int) -> int:
        stated = self._request.query_params.get(name)
        if stated is not None and not re.fullmatch("[0-9]{1,19}", stated):
            raise Refused(f"the parameter {name} is not a whole number", BAD_FORMAT)
        return default if stated is None else int(stated)

    async def _report(self, take: Callable[[Site, Element], Result], *roots: str) -> Result:
        """In the writer's thread, so that no poll waits for the disk."""
        body = b""
        async for chunk in self._request.stream():
            body += chunk
            if len(body) > LARGEST_BYTES:
                raise Refused(f"it has more than {LARGEST_BYTES} bytes", LIMIT_REACHED, 413)
        job = self._writer.submit(lambda: take(self.site, parse(body, *roots)))
        return await asyncio.wrap_future(job)


def _xml(root: Node, status: int = 200) -> Response:
    return Response(root.document(), status, media_type="application/sep+xml")


async def _without_body(_: Request, error: Exception) -> Response:
    assert isinstance(error, HTTPException)
    return Response(status_code=error.status_code, headers=error.headers)
