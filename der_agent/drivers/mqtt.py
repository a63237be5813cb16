"""Setpoints as plain JSON on a topic of the run's broker, for Home Assistant and the like."""

import json
import secrets
import time
from collections.abc import Callable

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from der_agent.drivers.driver import Driver, Order
from protocol.endpoint import Endpoint
from protocol.packets import QOS
from protocol.session import KEEPALIVE_S

PATIENCE_S = 2.0


class MqttDriver(Driver):
    """It has a connection of its own, whose last will is zero. Nothing is retained."""

    schemes = ("upf", "lag", "lead", "qcon")
    returns_to_zero = True  # by `valid_until`, which the receiver has to honour

    def __init__(self, endpoint: Endpoint, topic: str, bus: str) -> None:
        self._endpoint, self._bus = endpoint, bus
        self._topic = topic.replace("{bus}", bus)

    def open(self) -> None:
        endpoint = self._endpoint
        answers: list[ReasonCode] = []
        self._client = client = Client(
            CallbackAPIVersion.VERSION2, f"ff{secrets.token_hex(10)}", reconnect_on_failure=False
        )
        client.on_connect = lambda _client, _data, _flags, code, _properties: answers.append(code)
        client.connect_timeout = PATIENCE_S
        client.username_pw_set(endpoint.username, endpoint.password)
        if endpoint.tls_context:
            client.tls_set_context(endpoint.tls_context)
        client.will_set(self._topic, _payload(Order(self._bus)), QOS)
        client.connect(endpoint.host, endpoint.port, KEEPALIVE_S)
        client.loop_start()
        self._wait(lambda: bool(answers))
        if answers[0].is_failure:
            raise ConnectionError(f"the broker at {endpoint.url} says: {answers[0]}")

    def apply(self, order: Order) -> None:
        if not self._client.is_connected():
            raise ConnectionError(f"the broker at {self._endpoint.url} is lost")
        self._wait(self._client.publish(self._topic, _payload(order), QOS).is_published)

    def close(self) -> None:
        self._client.disconnect()
        self._client.loop_stop()

    def _wait(self, is_done: Callable[[], bool]) -> None:
        deadline = time.monotonic() + PATIENCE_S
        while not is_done():
            if time.monotonic() > deadline:
                raise TimeoutError(f"the broker at {self._endpoint.url} does not answer")
            time.sleep(0.01)


def _payload(order: Order) -> str:
    until = order.valid_until.isoformat(timespec="milliseconds")
    fields = {name: getattr(order, name) for name in ("bus", "p_w", "q_var", "p_min_w", "p_max_w")}
    return json.dumps(fields | {"valid_until": until.replace("+00:00", "Z")})
