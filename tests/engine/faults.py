"""Things that go wrong, for `running.Command` to set up in its process before the command starts."""

import errno
import itertools
import os
import resource
import signal
import sys
import time
from pathlib import Path

_CHANGES = {"os.rename", "os.mkdir", "os.remove", "os.rmdir"}


def _on_change(folder, action):
    """Call `action` with the path, just before each change to a file below `folder`."""

    def hook(event, arguments):
        if event in _CHANGES or (event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)):
            path = str(arguments[1] if event == "os.rename" else arguments[0])
            # A whole folder is removed by names relative to it.
            if path.startswith(str(folder)) or (event != "open" and not path.startswith("/")):
                action(path)

    sys.addaudithook(hook)


def list_changes(folder, log):
    descriptor = os.open(log, os.O_WRONLY | os.O_CREAT | os.O_APPEND)
    _on_change(folder, lambda path: os.write(descriptor, f"{path}\n".encode()))


def kill_at_change(folder, number):
    changes = itertools.count()
    _on_change(folder, lambda path: next(changes) == number and os.kill(os.getpid(), signal.SIGKILL))


def kill_at(ending):
    _on_change("/", lambda path: path.endswith(ending) and os.kill(os.getpid(), signal.SIGKILL))


def hold_reading(start, gate):
    """Make the file `gate`, and wait for it to be removed, before reading the traces from `start`."""
    from chirpflow.engine.source import Source

    read = Source.read

    def held(self, region, **options):
        if region["trace"].start == start and not options:
            Path(gate).touch()
            while Path(gate).exists():
                time.sleep(0.01)
        return read(self, region, **options)

    Source.read = held


def limit_file_size(size):
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))


def mount_without_locks():
    import fcntl

    def flock(file, operation):
        raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))

    fcntl.flock = flock


def set_version(version):
    import chirpflow

    chirpflow.__version__ = version
