"""All that the product offers to programs, one fact to a line. Run it at a release to record what must stay."""

import ast
import inspect
import json
import re
import sys
import tempfile
import tomllib
from importlib import import_module
from pathlib import Path

import typer.main
from pydantic import TypeAdapter
from starlette.routing import Match

import recon_client
import recon_core
from recon_cli.main import app
from recon_client.simulator.phantoms import PHANTOMS
from recon_client.simulator.presets import PRESETS
from recon_core.contract.messages import CalibrationHeader, End, Table, ViewHeader
from recon_core.contract.replies import Reply
from recon_core.contract.status import Status
from recon_service.server import Server
from recon_service.settings import Settings

ROOT = Path(recon_core.__file__).parents[1]
_UNDOCUMENTED_ROUTES = (
    ("websocket", "WEBSOCKET", "/v1/sessions/{session_id}/stream"),
    ("http", "HEAD", "/v1/sessions/{session_id}/volume.zarr/{key}"),
    ("http", "GET", "/"),
    ("http", "GET", "/docs"),
)


def _signature(name, function):
    for position, each in enumerate(inspect.signature(function).parameters.values()):
        place = f" at {position}" if each.kind == each.POSITIONAL_OR_KEYWORD else ""
        yield f"argument {name}({each.name}){place}"
        if each.default is not each.empty:
            yield f"argument {name}({each.name}) = {each.default!r}"


def _python():
    for package in (recon_core, recon_client):
        for export in package.__all__:
            name, value = f"{package.__name__}.{export}", getattr(package, export)
            yield f"export {name}"
            if issubclass(value, BaseException):
                yield from (f"export {name} is a {base.__name__}" for base in value.__mro__[1:-2])
            for member, content in vars(value).items():
                if member in ("__init__", "__enter__", "__aenter__") or not member.startswith(("_", "model_")):
                    yield f"member {name}.{member}"
                    yield from _signature(f"{name}.{member}", content) if inspect.isfunction(content) else ()


def _commands():
    root = typer.main.get_command(app)
    for name, command in {"": root, **root.commands}.items():
        name = f"liverecon {name}".strip()
        yield f"command {name}"
        for position, each in enumerate(each for each in command.params if each.param_type_name == "argument"):
            yield f"command {name} takes {each.name} at {position}"
        for each in command.params:
            if each.param_type_name == "option":
                yield from (f"flag {name} {flag}" for flag in each.opts)
                yield from (f"flag {name} {flag} (optional)" for flag in each.opts if not each.required)
    yield from (f"preset {name}" for name in PRESETS)
    yield from (f"phantom {name}" for name in PHANTOMS)
    yield from (f"setting {name}" for name in Settings.model_fields)
    yield from (f"metric {name}" for name in re.findall(r"`(liverecon_\w+)`", (ROOT / "docs/service.md").read_text()))
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    yield from (f"extra {name}" for name in project["optional-dependencies"])


def _keys(path, schema, definitions):
    if "$ref" in schema:
        yield from _keys(path, definitions[schema["$ref"].rpartition("/")[2]], definitions)
    for choice in (*schema.get("anyOf", ()), *schema.get("oneOf", ())):
        yield from _keys(path, choice, definitions)
    for value in schema.get("enum", [schema["const"]] if "const" in schema else ()):
        yield f"key {path} may be {json.dumps(value)}"
    if isinstance(schema.get("default"), str | int | float):
        yield f"key {path} = {json.dumps(schema['default'])}"
    if "items" in schema:
        yield from _keys(path, schema["items"], definitions)
    for key, inner in schema.get("properties", {}).items():
        yield f"key {path}.{key}"
        if key != "spec":
            yield from _keys(f"{path}.{key}", inner, definitions)


def _messages():
    models = {"spec": recon_core.SessionSpec, "view": ViewHeader, "calibration": CalibrationHeader, "table": Table}
    for name, model in (models | {"end": End, "reply": Reply, "status": Status}).items():
        schema = TypeAdapter(model).json_schema()
        yield from _keys(name, schema, schema.get("$defs", {}))


def _routes():
    with tempfile.TemporaryDirectory() as folder:
        server = Server(Settings(port=0, data=folder), lambda: None)
        document = server._app.openapi()
        server._registry.close()
        server._listener.close()
    for kind, method, path in _UNDOCUMENTED_ROUTES:
        scope = {"type": kind, "method": method, "path": path, "root_path": "", "headers": []}
        if any(route.matches(dict(scope))[0] == Match.FULL for route in server._app.routes):
            yield f"route {method} {path}"
    models = document["components"]["schemas"]
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            name = f"{method.upper()} {path}"
            yield f"route {name}"
            for each in operation.get("parameters", ()):
                yield f"route {name} takes {each['name']}"
                yield from _keys(f"{name} {each['name']}", each["schema"], models)
            for status, answer in operation["responses"].items():
                schema = answer.get("content", {}).get("application/json", {}).get("schema", {})
                if status.startswith("2") and not schema.get("$ref", "").endswith("Status"):
                    yield from _keys(f"{name} {status}", schema, models)


def _words_in_use():
    """Strings in the source that could be codes. Tables that only classify codes do not count."""
    for package in ("recon_core", "recon_service", "recon_client", "recon_cli"):
        for path in Path(import_module(package).__file__).parent.rglob("*.py"):
            for statement in ast.parse(path.read_text()).body:
                if isinstance(statement, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
                    for node in ast.walk(statement):
                        if isinstance(node, ast.Constant) and re.fullmatch(r"[a-z][a-z_]+", str(node.value)):
                            yield node.value


def _codes():
    """Those that a call raises or warns with, and those that the manual lists and the source still gives."""
    source = "".join(
        path.read_text() for folder in ("recon_core", "service", "clients") for path in (ROOT / folder).rglob("*.py")
    )
    called = re.findall(r'(?:Error|[wW]arn|problem)\(\s*(?:\d+,\s*)?"([a-z_]+)"', source)
    protocol, spec = ((ROOT / "docs" / page).read_text() for page in ("protocol.md", "spec.md"))
    cells = re.findall(r"^\| (`.*?`) \|", spec.partition("## Warnings")[2], re.MULTILINE)
    cells += re.findall(r"^\| \d{3} \| (.*)", protocol, re.MULTILINE)
    cells += re.findall(r"^\| (.*?) \|", protocol.partition("## Errors on")[2].partition("## Schemas")[0], re.MULTILINE)
    listed = set(re.findall(r"`([a-z_]+)`", " ".join(cells))) & set(_words_in_use())
    return (f"code {code}" for code in {*called, *listed})


def offered():
    return sorted({line for part in (_python, _commands, _messages, _routes, _codes) for line in part()})


if __name__ == "__main__":
    sys.stdout.writelines(f"{line}\n" for line in offered())
