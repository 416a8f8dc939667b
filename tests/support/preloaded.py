"""What a fork server loads once, so that the services forked from it start in a moment."""

import os
import sys

import recon_service.server
from recon_cli.main import main
from recon_core.numerics.pool import thread_count
from recon_core.warmup import warm_up

warm_up()


def serve(arguments, environment, log):
    os.setsid()
    os.environ.clear()
    os.environ.update(environment)
    thread_count.cache_clear()
    descriptor = os.open(log, os.O_WRONLY | os.O_APPEND | os.O_CREAT)
    os.dup2(descriptor, 1)
    os.dup2(descriptor, 2)
    sys.argv = ["liverecon", *arguments]
    recon_service.server.Server.__init__.__defaults__ = (lambda: None,)
    main()
