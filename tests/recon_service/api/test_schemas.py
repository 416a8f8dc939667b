import json
from pathlib import Path

import pytest
from jsonschema import Draft202012Validator

from docs.schemas.generate import FOLDER, schemas
from recon_client.simulator.presets import PRESETS
from recon_core import InputError
from recon_core.contract.messages import FrameRules, decode
from tests.support.service import END, small_scan

VIEW = {"type": "view", "index": 0, "dtype": "uint16"}
MATRIX = [[0, 1, 0, 0], [0, 0, 1, 0], [-1, 0, 0, 500]]


def published(name):
    schema = json.loads(Path(FOLDER, name).read_text())
    Draft202012Validator.check_schema(schema)
    return Draft202012Validator(schema)


def test_the_published_schemas_are_those_of_the_models():
    found = {path.name: json.loads(path.read_text()) for path in FOLDER.glob("*.json")}
    assert found == schemas(), "run: python docs/schemas/generate.py"


def test_all_that_the_service_says_fits_its_schema(service):
    session, said = service.create(), []
    for messages in ([*small_scan()[:40], "{}"], [END]):
        with service.stream(session) as stream:
            for message in messages:
                stream.send(message)
                said.append(json.loads(stream.recv(60)))
            while said[-1]["type"] not in ("error", "complete"):
                said.append(json.loads(stream.recv(60)))
    assert {message["type"] for message in said} == {"ready", "ack", "progress", "warning", "error", "complete"}
    schema = published("service-text.json")
    for message in said:
        schema.validate(message)
    assert not schema.is_valid({"type": "ack"})


@pytest.mark.parametrize(
    ("fields", "is_valid"),
    [
        (VIEW | {"angle_deg": 3, "shape": [1, 1], "meta": {"kV": 120}}, True),
        (VIEW | {"matrix": MATRIX}, True),
        (VIEW, False),
        (VIEW | {"angle_deg": None}, False),
        (VIEW | {"angle_deg": "3"}, False),
        (VIEW | {"angle_deg": 3, "index": -1}, False),
        (VIEW | {"angle_deg": 3, "angel": 1}, False),
        ({"type": "dark", "dtype": "uint16"}, True),
        ({"type": "flat", "dtype": "int8"}, False),
        ({"type": "table", "time_s": 1, "position_mm": 2.5}, True),
        ({"type": "table", "time_s": 1}, False),
        ({"type": "end", "views": 3}, True),
    ],
)
def test_the_schemas_and_the_service_agree_on_a_scanners_message(fields, is_valid):
    text, is_frame = json.dumps(fields), "dtype" in fields
    assert published("frame-header.json" if is_frame else "scanner-text.json").is_valid(fields) == is_valid
    message = len(text).to_bytes(4, "little") + text.encode() + b"\0\0" if is_frame else text
    if is_valid:
        decode(message, FrameRules((1, 1), helical=False))
    else:
        with pytest.raises(InputError):
            decode(message, FrameRules((1, 1), helical=False))


@pytest.mark.parametrize("name", PRESETS)
def test_every_presets_spec_fits_the_schema(name):
    published("session-spec.json").validate(PRESETS[name].spec)
