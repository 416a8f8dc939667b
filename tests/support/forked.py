"""A service in a process of its own, which is forked from one that has the kernels loaded."""

import multiprocessing
import os
import signal

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["tests.support.preloaded"])


def _serve(*arguments):
    from tests.support.preloaded import serve

    serve(*arguments)


class Forked:
    """As much of `subprocess.Popen` as the tests use."""

    def __init__(self, arguments, environment, log):
        log.touch()
        self._process = _CONTEXT.Process(target=_serve, args=(list(map(str, arguments)), environment, log), daemon=True)
        self._process.start()
        self.pid = self._process.pid

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout=None):
        self._process.join(timeout)
        return self._process.exitcode

    def send_signal(self, number):
        os.kill(self.pid, number)

    def kill(self):
        self.send_signal(signal.SIGKILL)
