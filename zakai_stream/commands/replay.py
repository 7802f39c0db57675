"""`replay`: the daemon's filter over a recording."""

import os
import sys
from argparse import Namespace

from ..config import load_config
from ..display.progress import progress_bar
from ..errors import InputError
from ..flat import write_table
from ..ingest.files.recordings import Recording
from ..replaying import replayed
from ..wire import to_json


def main(arguments: Namespace) -> None:
    config = load_config(arguments.config)
    stream = config.stream(arguments.stream)
    recording = Recording(arguments.file, stream, skip_bad=arguments.skip_bad)
    out, lines, path = sys.stdout.buffer, recording.lines, arguments.output
    if path and arguments.file != "-" and os.path.exists(path) and os.path.samefile(path, arguments.file):
        raise InputError(f"--output {path}: that is the recording itself")
    with progress_bar("replay", wanted=bool(path) or not out.isatty()) as update:

        def taken(units: int) -> None:
            update(f"{units} units", lines.position / lines.size if lines.size else None)
            out.flush()

        estimates = replayed(
            config, stream, recording, lines.name, roster=recording.roster, hindsight=arguments.smooth, taken=taken
        )
        if path:
            write_table(path, estimates)
        else:
            for estimate in estimates:
                out.write(to_json(estimate) + b"\n")
