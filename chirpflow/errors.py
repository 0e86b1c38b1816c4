"""The errors that chirpflow raises on purpose. Each message names the place, the cause and the remedy."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from chirpflow.messages import install


class ChirpflowError(Exception):
    """Any error that the command line reports without a traceback."""


class InputError(ChirpflowError, ValueError):
    """The data cannot be used as given. Exit status 2."""


class WorkflowError(ChirpflowError, ValueError):
    """A workflow or an option is wrong. Exit status 2."""


class RunError(ChirpflowError, RuntimeError):
    """A run failed or is incomplete. Exit status 1."""


@contextmanager
def reported(error: Callable[[str], ChirpflowError], kinds: type[Exception] = Exception) -> Iterator[None]:
    """Turn what a library or the system raises in the block into the `error` of its cause."""
    try:
        yield
    except (ChirpflowError, MemoryError):
        raise
    except kinds as failure:
        cause = getattr(failure, "strerror", None) or str(failure) or type(failure).__name__
        if isinstance(failure, ImportError):
            cause += f". For S3 and HTTP, {install('cloud')}"
        raise error(cause) from None  # not chained: the original may quote a credential
