"""Not saying again what the user has been told."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def muted(logger: logging.Logger) -> Iterator[None]:
    """In this thread only, since a run in another may have its own to say."""
    ours = threading.get_ident()

    def is_heard(_: logging.LogRecord) -> bool:
        return threading.get_ident() != ours

    logger.addFilter(is_heard)
    try:
        yield
    finally:
        logger.removeFilter(is_heard)
