"""Calls between an event loop and other threads."""

import asyncio
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, TypeVar

Result = TypeVar("Result")


async def in_daemon_thread(work: Callable[..., Result], *arguments: Any) -> Result:
    """Unlike `asyncio.to_thread`, it cannot keep the process from ending.

    Nor can the threads that `work` starts, since they are daemons too.
    """
    done: Future[Result] = Future()
    done.set_running_or_notify_cancel()

    def run() -> None:
        try:
            done.set_result(work(*arguments))
        except BaseException as error:
            done.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return await asyncio.wrap_future(done)


def call_from_thread(loop: asyncio.AbstractEventLoop, *call: Any) -> None:
    """A thread may outlive the loop, and then there is nobody left to tell."""
    with suppress(RuntimeError):
        loop.call_soon_threadsafe(*call)
