import argparse
import json
from typing import Any

from pydantic.json_schema import GenerateJsonSchema

from mediator.config.schema import FileSettings


class _ForEditors(GenerateJsonSchema):
    def field_title_should_be_set(self, schema: Any) -> bool:
        return False

    def list_schema(self, schema: Any) -> dict[str, Any]:
        """A list of single values may be written as just one."""
        result = super().list_schema(schema)
        return result if "$ref" in result.get("items", {}) else {"anyOf": [result, result["items"]]}


def run(options: argparse.Namespace) -> int:
    schema = FileSettings.model_json_schema(schema_generator=_ForEditors)
    print(
        json.dumps(
            {"$schema": _ForEditors.schema_dialect, **schema, "title": "tinyipfix-mediator"},
            indent=2,
        )
    )
    return 0
