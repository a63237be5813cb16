"""Clients with their own certificates poll `feederflex csip`, each on a new TLS connection."""

import asyncio
import csv
import re
import ssl
import subprocess
import sys
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import asynccontextmanager
from itertools import cycle, islice
from pathlib import Path
from tempfile import TemporaryDirectory
from urllib.parse import urlsplit

import numpy as np
import psutil

from benchmarks.isolation import peak_mb
from benchmarks.table import Table, figure
from feederflex.launch.supervision import raise_file_limit
from grid_model.der_selection import select_ders
from grid_model.network import load_network

FEEDERFLEX = [sys.executable, "-P", "-m", "feederflex"]
NETWORK, LIMITS = "ieee123", ("--v-min", "0.9", "--v-max", "1.1")
_SEP = 'xmlns="urn:ieee:std:2030.5:ns"'

Ask = Callable[[str, str], Awaitable[str]]


def run(toy: bool) -> Iterator[Table]:
    count, period_s, interval_s = (4, 1, 2) if toy else (1000, 60, 20)
    buses = [der.bus for der in select_ders(load_network(NETWORK), "loads")]
    table = Table(
        f"{count:,} CSIP-AUS clients on {NETWORK}",
        [
            *("Polls", "Answered", "Median poll (ms)", "p99 (ms)", "Slowest (ms)"),
            *("Server's CPU (s)", "Server's peak memory (MB)"),
        ],
        notes=[
            "A poll is a TLS handshake, the time, the program, the default, the controls, a "
            "response and a reading. Its time counts from when it was due. The clients share one "
            f"process on the same machine. A new box is proved every {interval_s} s, for "
            f"{min(count, len(buses))} buses, and the CPU time includes that."
        ],
    )
    raise_file_limit()
    with TemporaryDirectory() as name:
        folder, pki = Path(name), Path(name, "pki")
        sites = ",".join(islice(cycle(buses), count))
        make = [*FEEDERFLEX, "certificates", str(pki), "--der", sites]
        subprocess.run(make, check=True, capture_output=True)
        loads = "".join(f"{row * interval_s},{0.8 + row / 1000}\n" for row in range(200))
        (folder / "loads.csv").write_text(f"time_s,load\n{loads}")
        command = [*FEEDERFLEX, "csip", "--network", NETWORK, *LIMITS, "--port", "0"]
        command += ["--profile", "../loads.csv", "--interval", str(interval_s)]
        command += ["--sites", "sites.csv", "--client-ca-file", "ca.pem", "--state", "../state"]
        command += ["--cert-file", "server.pem", "--key-file", "server.key"]
        with subprocess.Popen(command, cwd=pki, stdout=subprocess.PIPE, text=True) as server:
            try:
                assert server.stdout
                if (port := urlsplit(server.stdout.readline()).port) is None:
                    raise RuntimeError("the server did not start")
                with (pki / "sites.csv").open() as file:
                    rows = enumerate(csv.DictReader(file), 1)
                    clients = [_Client(pki, number, row["lfdi"], port) for number, row in rows]
                asyncio.run(_measure(clients, period_s, psutil.Process(server.pid), table))
            finally:
                server.kill()
    yield table


class _Client:
    """No more HTTP than the server's answers need, so that the clients leave it the machine."""

    def __init__(self, pki: Path, number: int, lfdi: str, port: int) -> None:
        self._lfdi, self._port = lfdi, port
        self._context = ssl.create_default_context(cafile=pki / "ca.pem")
        self._context.maximum_version = ssl.TLSVersion.TLSv1_2
        self._context.set_ciphers("ECDHE-ECDSA-AES128-CCM8:@SECLEVEL=0")
        self._context.load_cert_chain(pki / f"site-{number}.pem", pki / f"site-{number}.key")

    async def register(self) -> None:
        async with self._connection() as ask:
            await ask(
                "POST /mup",
                f"<MirrorUsagePoint {_SEP}><mRID>01</mRID><roleFlags>03</roleFlags>"
                "<serviceCategoryKind>0</serviceCategoryKind><status>1</status>"
                f"<deviceLFDI>{self._lfdi}</deviceLFDI><MirrorMeterReading><mRID>02</mRID>"
                "<ReadingType><dataQualifier>2</dataQualifier><uom>38</uom></ReadingType>"
                "</MirrorMeterReading></MirrorUsagePoint>",
            )

    async def poll(self, due_s: float) -> float:
        await asyncio.sleep(due_s - time.monotonic())
        home = f"/edev/{self._lfdi}"
        async with self._connection() as ask:
            for path in "/tm", f"{home}/derp", f"{home}/derp/1/dderc":
                await ask(f"GET {path}", "")
            controls = await ask(f"GET {home}/derp/1/derc?l=255", "")
            subject = re.findall(r"<mRID>(\w+)", controls)[-1]
            await ask(
                f"POST {home}/rsp",
                f"<DERControlResponse {_SEP}><endDeviceLFDI>{self._lfdi}</endDeviceLFDI>"
                f"<status>1</status><subject>{subject}</subject></DERControlResponse>",
            )
            await ask(
                f"POST /mup/{self._lfdi}/01",
                f"<MirrorMeterReading {_SEP}><mRID>02</mRID><Reading><timePeriod><duration>60"
                f"</duration><start>{time.time() - 60:.0f}</start></timePeriod><value>100</value>"
                "</Reading></MirrorMeterReading>",
            )
            return time.monotonic() - due_s

    @asynccontextmanager
    async def _connection(self) -> AsyncIterator[Ask]:
        reader, writer = await asyncio.open_connection("127.0.0.1", self._port, ssl=self._context)

        async def ask(line: str, body: str) -> str:
            head = f"{line} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {len(body)}"
            writer.write(f"{head}\r\n\r\n{body}".encode())
            head = (await reader.readuntil(b"\r\n\r\n")).decode()
            if not head.startswith("HTTP/1.1 20"):
                raise RuntimeError(f"{line}: {head}")
            length = int(re.findall(r"content-length: (\d+)", head)[0])
            return (await reader.readexactly(length)).decode()

        try:
            yield ask
        finally:
            writer.close()


async def _measure(
    clients: list[_Client], period_s: float, server: psutil.Process, table: Table
) -> None:
    for client in clients:
        await client.register()
    for name, spread_s in (f"Spread over {period_s} s", period_s), ("All at once", 0):
        start_s, cpu_s = time.monotonic(), sum(server.cpu_times()[:2])
        polls = (c.poll(start_s + spread_s * n / len(clients)) for n, c in enumerate(clients))
        results = await asyncio.gather(*polls, return_exceptions=True)
        times_ms = [1000 * each for each in results if isinstance(each, float)]
        if failures := [each for each in results if not isinstance(each, float)]:
            table.notes.append(f"{name}: the first failure was {failures[0]!r}.")
        table.add(
            name,
            f"{len(times_ms):,} of {len(clients):,}",
            *map(figure, np.percentile(times_ms or [np.nan], [50, 99, 100])),
            figure(sum(server.cpu_times()[:2]) - cpu_s),
            figure(peak_mb(server.pid) or np.nan),
        )
