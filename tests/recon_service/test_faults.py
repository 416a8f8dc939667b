"""Seeded faults against the real process. LIVERECON_FAULT_ROUNDS sets how many; by default, each kind once."""

import io
import json
import os
import random
import socket
import threading
import time
from contextlib import suppress
from functools import cache
from pathlib import Path

import httpx
import numpy as np
import pytest
from websockets.exceptions import WebSocketException
from websockets.frames import Frame, Opcode

from recon_client.simulator.motion import steady
from tests.support import power
from tests.support.helical import helical_spec, shots, turned
from tests.support.needs import need
from tests.support.scans import relative_difference
from tests.support.service import END, SPEC, Service, frame, small_scan, wait_for


@cache
def helical_scan():
    spec, motion, messages = helical_spec("assrv", size=(24, 24, "open"), voxel=(8, 8, 0.4)), steady(30, 0), []
    for n, (pixels, angle, _) in enumerate(shots(spec, turned(0, 1080), motion)):
        messages.append(frame(pixels, index=n, angle_deg=angle, time_s=n / 180))
        if n % 4 == 0:
            messages.append(json.dumps({"type": "table", "time_s": n / 180, "position_mm": motion(2 * n)}))
    return spec, messages


@pytest.fixture(scope="module")
def arena(tmp_path_factory):
    """The service, and each scan with the volume of an undisturbed run."""
    need(Path("/proc/self/fd").exists(), "Linux's /proc")
    with Service(tmp_path_factory.mktemp("faults"), power.COMMAND, idle_s=0.05) as service:
        scans = (SPEC, small_scan()), helical_scan()
        yield (
            service,
            [
                (spec, messages, service.volume(service.finish(service.create(spec), messages)))
                for spec, messages in scans
            ],
        )


class Scanner(threading.Thread):
    """Sends until the connection breaks, and remembers the latest ack."""

    def __init__(self, service, session, messages, pause_s=0.0):
        super().__init__()
        self.connect, self.messages, self.pause_s = lambda: service.stream(session), messages, pause_s
        self.sent, self.ack, self.errors = 0, {"next_index": 0, "table_time_s": None}, []
        self.start()

    def run(self):
        with suppress(OSError, WebSocketException), self.connect() as stream:
            listener = threading.Thread(target=self.listen, args=(stream,))
            listener.start()
            with suppress(WebSocketException):
                for message in self.messages:
                    stream.send(message)
                    self.sent += 1
                    time.sleep(self.pause_s)
            listener.join()

    def listen(self, stream):
        with suppress(WebSocketException):
            for message in map(json.loads, stream):
                self.ack = message if message["type"] == "ack" else self.ack
                self.errors += [message["code"]] if message["type"] == "error" else []

    def wait_until_sent(self, count):
        while self.sent < count and self.is_alive():
            time.sleep(0.0005)


class Reader(threading.Thread):
    """Reads all along. It remembers the slices that were called final, and any answer that went back on them."""

    def __init__(self, service, session):
        super().__init__(daemon=True)
        self.http = httpx.Client(base_url=f"{service.url}/v1/sessions/{session}", trust_env=False, timeout=60)
        self.done, self.final, self.wrong = threading.Event(), np.zeros((0, 0)), []
        self.start()

    def run(self):
        with self.http:
            while not self.done.wait(0.01):
                with suppress(httpx.TransportError):
                    self.look()
            self.look()

    def look(self):
        stop = self.http.get(str(self.http.base_url).rstrip("/")).json()["final_slices"][1]
        answer = self.http.get("slice?axis=x&format=npy")
        if stop < len(self.final):
            self.wrong.append(f"final_slices fell from {len(self.final)} to {stop}")
        elif answer.is_success:
            plane = np.load(io.BytesIO(answer.content))
            if len(plane) < stop or (self.final.size and np.abs(plane[: len(self.final)] - self.final).max() > 1e-6):
                self.wrong.append(f"the first {stop} slices are not what they were")
            self.final = plane[:stop]
        elif answer.status_code != 503 and (stop or answer.status_code != 422):
            self.wrong.append(answer.text)


def crash(service, dice):
    """Two times in three the power goes too, and with it all or some of what was not synced."""
    service.kill()
    if (share_kept := dice.choice([None, 0, 0.5])) is not None:
        power.cut_power(service.data, lambda: dice.random() < share_kept)
    service.start()


def kill_while_receiving(service, session, messages, dice):
    scanner = Scanner(service, session, messages, dice.choice([0, 0.001, 0.003]))  # syncs take most of such a run
    scanner.wait_until_sent(dice.randrange(len(messages)))
    time.sleep(dice.uniform(0, 0.01))
    crash(service, dice)
    return [scanner]


def kill_while_finishing(service, session, messages, dice):
    scanner = Scanner(service, session, [*messages, END], 0.001)
    scanner.wait_until_sent(len(messages) + 1)
    time.sleep(dice.uniform(0, 0.12))
    crash(service, dice)
    return [scanner]


def kill_while_recovering(service, session, messages, dice):
    scanner = Scanner(service, session, [*messages, END][: dice.randrange(len(messages) // 2, len(messages) + 2)])
    scanner.wait_until_sent(len(scanner.messages))
    time.sleep(dice.uniform(0, 0.03))
    service.kill()
    starts = service.log.read_text().count("serving")
    service.launch()
    while service.log.read_text().count("serving") == starts:  # logged just as the recovered workers start
        assert service.process.poll() is None
        time.sleep(0.002)
    time.sleep(dice.uniform(0, 0.15))
    crash(service, dice)
    return [scanner]


def kill_while_deleting(service, session, messages, dice):
    """A twin that shares the views is deleted. It must be whole or gone, and the session unharmed."""
    scanner = Scanner(service, session, [*messages, END])
    scanner.join()
    twin = service.http.post(f"/v1/sessions/{session}/reconstructions").json()["id"]
    time.sleep(dice.uniform(0, 0.3))
    killer = threading.Timer(dice.uniform(0, 0.012), service.kill)
    killer.start()
    with suppress(httpx.TransportError):
        service.http.delete(f"/v1/sessions/{twin}")
    killer.join()
    crash(service, dice)
    if service.get(twin).is_success:
        service.wait_for_state(twin, "complete")
        assert relative_difference(service.volume(twin), service.volume(session)) < 1e-4
    else:
        assert not service.folder(twin).exists()
    return [scanner]


def cut_mid_frame(service, session, messages, dice):
    stop = dice.choice([n for n, message in enumerate(messages) if isinstance(message, bytes)])
    with suppress(WebSocketException, OSError), service.stream(session) as stream:
        for message in messages[:stop]:
            stream.send(message)
        raw = Frame(Opcode.BINARY, messages[stop]).serialize(mask=True)
        stream.socket.sendall(raw[: dice.randrange(1, len(raw))])
        stream.socket.shutdown(socket.SHUT_RDWR)
    return []


def race(service, session, messages, dice):
    first = Scanner(service, session, [*messages, END], 0.001)
    first.wait_until_sent(dice.randrange(len(messages)))
    return [first, Scanner(service, session, [*messages, END], dice.choice([0, 0.001]))]


FAULTS = [kill_while_receiving, kill_while_finishing, kill_while_recovering, kill_while_deleting, cut_mid_frame, race]
ROUNDS = int(os.environ.get("LIVERECON_FAULT_ROUNDS", len(FAULTS)))


@pytest.mark.parametrize("seed", range(ROUNDS), ids=lambda seed: f"{seed}-{FAULTS[seed % len(FAULTS)].__name__}")
def test_no_acknowledged_message_is_lost_and_none_counts_twice(arena, seed):
    service, scans = arena
    dice, (spec, messages, undisturbed) = random.Random(seed), scans[(seed + seed // len(FAULTS)) % 2]
    session = service.create(spec)
    reader = Reader(service, session)
    scanners = FAULTS[seed % len(FAULTS)](service, session, messages, dice)
    for scanner in scanners:
        scanner.join()
        assert set(scanner.errors) <= {"replaced"}
    with service.stream(session) as stream:
        ready = wait_for(stream, "ready")
        for scanner in scanners:
            assert ready["next_index"] >= scanner.ack["next_index"]
            assert (ready["table_time_s"] or 0) >= (scanner.ack["table_time_s"] or 0)
        if ready["state"] in ("waiting", "acquiring"):
            places = [0, *(n for n, message in enumerate(messages) if isinstance(message, bytes))]
            for message in [*messages[places[max(ready["next_index"] - dice.randrange(5), 0)] :], END]:
                stream.send(message)
        wait_for(stream, "complete")
    assert service.status(session)["views_received"] == sum(isinstance(message, bytes) for message in messages)
    assert relative_difference(service.volume(session), undisturbed) < 1e-4
    reader.done.set()
    reader.join()
    assert reader.wrong == []
    assert relative_difference(reader.final, undisturbed[..., undisturbed.shape[2] // 2]) < 1e-4
    assert "damaged" not in service.log.read_text()  # a repair would hide a sync that is missing
    service.http.delete(f"/v1/sessions/{session}")
