"""Keeping what a decoder logs, to act on it rather than print it."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def captured_log(name: str) -> Iterator[list[str]]:
    """Yield a list that receives the messages of the logger `name` during the block."""
    messages = []

    def capture(record: logging.LogRecord) -> bool:
        messages.append(record.getMessage())
        return False

    logger = logging.getLogger(name)
    logger.addFilter(capture)
    try:
        yield messages
    finally:
        logger.removeFilter(capture)
