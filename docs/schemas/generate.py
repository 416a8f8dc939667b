"""Writes the JSON Schemas in this folder from the models. A test fails when they are out of date."""

import json
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter
from pydantic.json_schema import GenerateJsonSchema, JsonSchemaMode

from recon_core.contract.messages import CalibrationHeader, End, Table, ViewHeader
from recon_core.contract.replies import Reply
from recon_core.contract.spec import SessionSpec

FOLDER = Path(__file__).parent


class _Generator(GenerateJsonSchema):
    def field_title_should_be_set(self, schema: Any) -> bool:
        return False

    def field_is_required(self, field: Any, total: bool) -> bool:
        """The service sends every field, also those that have a default."""
        return self.mode == "serialization" or super().field_is_required(field, total)


def _schema(title: str, model: Any, mode: JsonSchemaMode = "validation") -> dict[str, Any]:
    schema = TypeAdapter(model).json_schema(mode=mode, schema_generator=_Generator)
    return {"$schema": _Generator.schema_dialect} | schema | {"title": title}


def schemas() -> dict[str, dict[str, Any]]:
    return {
        "session-spec.json": _schema("The body of POST /v1/sessions", SessionSpec),
        "frame-header.json": _schema("The JSON in a scanner's binary message", ViewHeader | CalibrationHeader),
        "scanner-text.json": _schema("A scanner's text message", Table | End),
        "service-text.json": _schema("A message from the service", Reply, "serialization"),
    }


if __name__ == "__main__":
    for name, schema in schemas().items():
        (FOLDER / name).write_text(json.dumps(schema, indent=2) + "\n")
