"""`run` is `asyncio.run` on the fastest event loop that is installed.

uvloop is optional, since some platforms have no wheel of it. Everything works on asyncio's own
loop too, at more processor time for each message.
"""

try:
    from uvloop import run
except ImportError:
    from asyncio import run  # type: ignore[assignment]

__all__ = ["run"]
