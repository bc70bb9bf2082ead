"""The keys of `admin`."""

from typing import Annotated

from mediator.notation.endpoint import Endpoint
from mediator.notation.settings import Settings, from_text

ADMIN_PORT = 9739


def _admin_url(text: str) -> Endpoint:
    example = f"http://127.0.0.1:{ADMIN_PORT}"
    endpoint = Endpoint.parse(text, example)
    if endpoint.scheme != "http" or not endpoint.host or endpoint.path.strip("/") or endpoint.query:
        raise ValueError(f"this must be http://address:port, such as {example}")
    return Endpoint("http", endpoint.host, ADMIN_PORT if endpoint.port is None else endpoint.port)


class AdminSettings(Settings):
    url: Annotated[Endpoint, from_text(_admin_url)]
    per_meter_metrics: bool = False
    reading_metrics: bool = False
    """Each meter's latest readings, as tinyipfix_reading."""
