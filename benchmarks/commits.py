"""Run the same script in an earlier commit and in this checkout."""

import contextlib
import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator

from .speed import ROOT


@contextlib.contextmanager
def checkout(commit: str) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", commit], cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield folder


def ask(process: subprocess.Popen, question: object) -> str:
    """Those that are compared take turns, so that a busy machine slows them alike."""
    print(question, file=process.stdin, flush=True)
    return process.stdout.readline()


def in_turns(commit: str, script: str, questions: list) -> tuple[list, list]:
    """The old and the new answers. The script reads a line of JSON and writes one, and uses only what both have."""
    command, pipe = [sys.executable, "-c", script], subprocess.PIPE
    with (
        checkout(commit) as folder,
        subprocess.Popen(command, cwd=folder, stdin=pipe, stdout=pipe, text=True) as old,
        subprocess.Popen(command, cwd=ROOT, stdin=pipe, stdout=pipe, text=True) as new,
    ):
        answers = [[json.loads(ask(process, json.dumps(item))) for process in (old, new)] for item in questions]
    return [pair[0] for pair in answers], [pair[1] for pair in answers]
