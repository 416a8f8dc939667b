"""A disk that is slow holds the scanner up, and fills no memory."""

import asyncio
from contextlib import suppress

import pytest

from recon_service.api.routes.stream import _Connection
from recon_service.sessions.registry import Registry
from recon_service.settings import Settings
from tests.support.service import SPEC


@pytest.mark.parametrize(("size", "most"), [(2**20, 40), (10, 2100)])
def test_the_service_stops_receiving_while_the_journal_is_stuck(tmp_path, size, most):
    registry = Registry(Settings(data=tmp_path), lambda: None)
    session, received = registry.create(SPEC, None), 0

    class Flood:
        async def receive(self):
            nonlocal received
            received += 1
            await asyncio.sleep(0 if received < 5 * most else 60)
            return {"type": "websocket.receive", "bytes": bytes(size)}

        async def send_json(self, reply):
            if reply["type"] == "ready":
                session.journal.lock.acquire()

    async def run():
        with suppress(TimeoutError):
            await asyncio.wait_for(_Connection(Flood(), session, asyncio.Event()).serve(), 1)

    asyncio.run(run())
    session.journal.lock.release()
    registry.close()
    assert 10 < received < most
