"""The MQTT client against Mosquitto, with paho at the other end."""

import asyncio
from contextlib import asynccontextmanager

import aiomqtt
import pytest

from protocol.client import Client
from protocol.endpoint import Endpoint
from protocol.packets import MqttError, Splitter, Will
from tests.stage import PATIENCE_S, LocalMosquitto, free_port, until

CONNACK = b"\x20\x02\x00\x00"


@pytest.fixture(scope="module")
def port(tmp_path_factory):
    with LocalMosquitto(tmp_path_factory.mktemp("client")) as mosquitto:
        yield mosquitto.port


def client_of(port, received=None, keepalive_s=10, will=None):
    deliver = lambda *message: received.append(message)  # noqa: E731
    return Client(deliver, Endpoint("127.0.0.1", port), "own", keepalive_s, will)


@asynccontextmanager
async def server_that_says(answer):
    async def serve(reader, writer):
        writer.write(answer)
        try:
            await reader.read()
        finally:
            writer.close()

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        yield server.sockets[0].getsockname()[1]


def test_packets_may_come_cut_anywhere():
    stream = CONNACK + b"\x30\xc1\x02" + b"x" * 321 + b"\xd0\x00"  # 321 is the standard's example
    for size in (1, 2, 5, len(stream)):
        splitter = Splitter()
        pieces = (stream[start : start + size] for start in range(0, len(stream), size))
        found = [packet for piece in pieces for packet in splitter.feed(piece)]
        assert found == [(0x20, b"\x00\x00"), (0x30, b"x" * 321), (0xD0, b"")]


@pytest.mark.parametrize("qos", [0, 1])
async def test_payloads_pass_both_ways_wherever_their_length_needs_another_byte(port, qos):
    payloads = [b"x" * size for edge in (2**7, 2**14) for size in range(edge - 10, edge)]
    payloads.append(b"y" * 2**21)
    received = []
    async with (
        asyncio.timeout(PATIENCE_S),
        aiomqtt.Client("127.0.0.1", port) as other,
        client_of(port, received) as client,
    ):
        await other.subscribe("üp", qos=1)
        await client.listen(["dö"]).wait()
        for payload in payloads:
            client.send("üp", payload, retain=False, acknowledged=bool(qos))
            message = await anext(other.messages)
            assert (message.payload, message.qos) == (payload, qos)
            await other.publish("dö", payload, qos)
        await until(lambda: len(received) == len(payloads), "the messages")
    assert received == [("dö", payload, False) for payload in payloads]


@pytest.mark.slow
async def test_more_messages_than_there_are_packet_numbers(port):
    sent, received = [b"%d" % number for number in range(66_000)], []
    async with client_of(port, received) as client:
        await client.listen(["echo"]).wait()
        for payload in sent:
            client.send("echo", payload, retain=False)
        await until(lambda: len(received) == len(sent), "the echo")
    assert [payload for _, payload, _ in received] == sent


async def test_a_goodbye_drops_the_will_and_a_lost_connection_does_not(port):
    async with asyncio.timeout(PATIENCE_S), aiomqtt.Client("127.0.0.1", port) as other:
        await other.subscribe("will", qos=1)
        async with client_of(port, will=Will("will", b"left")):
            pass
        async with client_of(port, will=Will("will", b"lost")) as client:
            client.send("no/#/wildcards", b"", retain=False)  # so the broker hangs up
            with pytest.raises(MqttError):
                await client.lost()
        assert (await anext(other.messages)).payload == b"lost"
    received = []
    async with client_of(port, received) as client:
        client.listen(["will"])
        await until(lambda: received, "what is retained")
    assert received == [("will", b"lost", True)]


@pytest.mark.slow
async def test_pings_keep_an_idle_connection(port):
    async with client_of(port, keepalive_s=2) as client:
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(client.lost(), 9)


@pytest.mark.parametrize(
    ("answer", "reason"),
    [
        (CONNACK, "no answer"),
        (b"", "no answer"),
        (b"\x20\x02\x00\x01", "does not speak MQTT 3.1.1"),
        (b"\x20\x02\x00\x03", "not available"),
        (b"HTTP/1.1 400 Bad Request\r\n" * 9, "not MQTT"),
        (CONNACK + b"\x30\xff\xff\xff\xff\x01", "not MQTT"),
        (CONNACK + b"\x32\x03\x00\x01t", "not MQTT"),
    ],
)
async def test_a_server_that_is_silent_or_no_broker_is_given_up(answer, reason):
    async with server_that_says(answer) as port, asyncio.timeout(PATIENCE_S):
        with pytest.raises(MqttError, match=reason):
            async with client_of(port, keepalive_s=1) as client:
                await client.lost()


async def test_a_closed_port_says_so():
    with pytest.raises(MqttError, match="refused"):
        async with client_of(free_port()):
            pass
