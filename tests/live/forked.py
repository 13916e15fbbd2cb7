"""The command line in a process of its own, forked from one that has done the slow imports."""

import multiprocessing
import os
import sys

_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload([__name__, "streamdido.cli", "streamdido.live.server"])


def start(arguments, environment, log, before):
    process = _FORKS.Process(target=_run, args=(arguments, environment, log, before))
    process.start()
    return process


def _run(arguments, environment, log, before):
    os.dup2(os.open(log, os.O_WRONLY), sys.stderr.fileno())
    os.environ.clear()
    os.environ.update(environment)
    sys.argv = ["streamdido", *map(str, arguments)]
    exec(before, {})
    from streamdido.cli import main

    main()
