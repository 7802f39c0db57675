"""Run a command in a process that is forked from one that has done the imports, which take most of a short run."""

import gc
import importlib
import multiprocessing
import os
import signal
import subprocess
import sys

from zakai_stream.cli import main

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["tests.preloaded"])


def preload():
    from numba.core.registry import cpu_target

    for command in ("run", "replay", "fit", "init", "check", "simulate", "publish", "retire"):
        importlib.import_module(f"zakai_stream.commands.{command}")
    for context in (cpu_target.typing_context, cpu_target.target_context):
        context.refresh()
    gc.freeze()


def _run(arguments, folder, environment, paths):
    os.chdir(folder)
    os.environ.update(environment)
    for number, path in enumerate(paths, 1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT), number)
    sys.exit(main(arguments))


class Forked:
    """As much of `subprocess.Popen` as the tests use. The streams are paths."""

    def __init__(self, arguments, stdout=os.devnull, stderr=os.devnull, cwd=None):
        self.args = list(map(str, arguments))
        given = (self.args, cwd or os.getcwd(), dict(os.environ), (stdout, stderr))
        self._process = _CONTEXT.Process(target=_run, args=given)
        self._process.start()
        self.pid = self._process.pid

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.poll() is None:
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.poll()

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)

    def kill(self):
        self.send_signal(signal.SIGKILL)
