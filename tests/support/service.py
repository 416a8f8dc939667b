"""A real service process, and a scanner that speaks the wire protocol without the project's client."""

import io
import json
import os
import re
import signal
import socket
import struct
import subprocess
import sys
import time
from contextlib import contextmanager
from functools import cache

import httpx
import numpy as np
import tensorstore
from websockets.sync.client import connect

from tests.support.forked import Forked
from tests.support.scans import make_spec, project, reconstruct

COMMAND = [sys.executable, "-m", "recon_cli"]
END = json.dumps({"type": "end"})
SPEC = make_spec({"columns": 64, "rows": 48, "pixel_u_mm": 7, "pixel_v_mm": 7}, size=(70, 67, 66), center=(4, -3, 2))
ANGLES = np.arange(0.0, 360, 6)


def frame(pixels, **header):
    text = json.dumps({"type": "view", "dtype": pixels.dtype.name} | header).encode()
    return struct.pack("<I", len(text)) + text + pixels.tobytes()


@cache
def small_scan():
    return [frame(view, index=n, angle_deg=ANGLES[n]) for n, view in enumerate(project(SPEC, ANGLES))]


@cache
def small_volume():
    return reconstruct(SPEC, ANGLES).volume


def wait_for(stream, kind, until=lambda message: True):
    while True:
        message = json.loads(stream.recv(timeout=60))
        if message["type"] == kind and until(message):
            return message
        assert message["type"] != "error", message


def warnings_in(status):
    """By code, without the note that most of these small volumes get."""
    return {each["code"]: each for each in status["warnings"] if each["code"] != "voxels_coarse"}


def eventually(look, seconds=60):
    deadline = time.monotonic() + seconds
    while not (found := look()):
        assert time.monotonic() < deadline, "it did not happen"
        time.sleep(0.02)
    return found


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def run_command(*arguments, check=True, **options):
    done = subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=180, **options)
    assert "Traceback" not in done.stderr, done.stderr
    assert not check or done.returncode == 0, done.stderr
    return done


class Service:
    def __init__(self, folder, command=COMMAND, **settings):
        self.command = command
        self.data, self.log, self.port = folder / "data", folder / "service.log", free_port()
        self.settings = {f"LIVERECON_{name.upper()}": str(value) for name, value in settings.items()}
        self.url = f"http://127.0.0.1:{self.port}"
        self.headers = {"Authorization": f"Bearer {settings['token']}"} if "token" in settings else {}
        self.http = httpx.Client(base_url=self.url, timeout=60, trust_env=False, headers=self.headers)

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()
        self.http.close()
        assert "Traceback" not in self.log.read_text(), self.log.read_text()

    def launch(self):
        arguments = ["serve", "--port", str(self.port), "--data", self.data]
        if self.command is COMMAND and "LIVERECON_ENGINE" not in self.settings:
            self.process = Forked(arguments, os.environ | self.settings, self.log)
            return
        with self.log.open("a") as log:
            self.process = subprocess.Popen(
                [*self.command, *arguments],
                env=os.environ | self.settings,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )

    def start(self):
        self.launch()
        eventually(self._is_up, 180)

    def _is_up(self):
        assert self.process.poll() is None, self.log.read_text()
        try:
            return self.http.get("/healthz").is_success
        except httpx.TransportError:
            return False

    def kill(self):
        if self.process.poll() is None:
            self.process.kill() if isinstance(self.process, Forked) else os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()

    @contextmanager
    def frozen(self):
        self.process.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self.process.send_signal(signal.SIGCONT)

    def metric(self, name):
        return float(re.search(rf"^liverecon_{name} (.*)", self.http.get("/metrics").text, re.MULTILINE)[1])

    def restart(self):
        self.kill()
        self.start()

    def create(self, spec=SPEC, **request):
        answer = self.http.post("/v1/sessions", json=spec, **request)
        assert answer.status_code == 201, answer.text
        return answer.json()["id"]

    def get(self, session, route="", **request):
        return self.http.get(f"/v1/sessions/{session}{route}", **request)

    def status(self, session):
        return self.get(session).raise_for_status().json()

    def wait_until(self, session, holds):
        return eventually(lambda: holds(status := self.status(session)) and status)

    def wait_for_state(self, session, state):
        status = self.wait_until(session, lambda status: status["state"] in (state, "failed", "complete"))
        assert status["state"] == state, status
        return status

    def folder(self, session):
        return self.data / "sessions" / session

    def stream(self, session, **options):
        options = {"compression": None, "proxy": None, "max_queue": None, "additional_headers": self.headers} | options
        return connect(f"ws://127.0.0.1:{self.port}/v1/sessions/{session}/stream", **options)

    def store(self, session, messages, views):
        """Send without ending, until `views` are acknowledged."""
        with self.stream(session) as stream:
            for message in messages:
                stream.send(message)
            return wait_for(stream, "ack", lambda ack: ack["next_index"] == views)

    def finish(self, session, messages):
        with self.stream(session) as stream:
            for message in [*messages, END]:
                stream.send(message)
            wait_for(stream, "complete")
        return session

    def again(self, session, patch=None):
        answer = self.http.post(f"/v1/sessions/{session}/reconstructions", json=patch or {})
        assert answer.status_code == 201, answer.text
        return answer.json()["id"]

    def plane(self, session, **query):
        return np.load(
            io.BytesIO(self.get(session, "/slice", params=query | {"format": "npy"}).raise_for_status().content)
        )

    def volume(self, session, level=0, part=..., name="volume"):
        store = {"driver": "http", "base_url": f"{self.url}/v1/sessions/{session}/{name}.zarr/{level}/"}
        store["headers"] = [f"{key}: {value}" for key, value in self.headers.items()]
        return tensorstore.open({"driver": "zarr3", "kvstore": store}).result(60)[part].read().result(60)
