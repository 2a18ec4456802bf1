"""JSON to wire messages, with a refusal in plain words for what is none."""

from typing import Any, TypeVar

import msgspec

from flowround import wire
from flowround_controller.engine.effects import RefusedError

Parsed = TypeVar("Parsed")


def parse(kind: type[Parsed], text: bytes | msgspec.Raw) -> Parsed:
    try:
        return msgspec.json.decode(text, type=kind)
    except msgspec.ValidationError as error:
        raise RefusedError(422, wire.in_words(error)) from error
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise RefusedError(400, "that is not JSON") from error


def body_schema(kind: type[wire.Message]) -> dict[str, Any]:
    """Describes, for OpenAPI, a body that `parse` reads."""
    schema = msgspec.json.schema(kind)["$defs"][kind.__name__]
    return {"requestBody": {"required": True, "content": {"application/json": {"schema": schema}}}}
