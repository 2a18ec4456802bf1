"""Send at the pace that a flowround controller grants.

with flowround.client.declare(sock, len(data)) as flow:
    flow.sendall(data)
"""

from flowround.client.asynchronous import AsyncClient, AsyncFlow, declare_async
from flowround.client.blocking import Client, Flow, declare
from flowround.client.errors import RefusedError

__all__ = ["AsyncClient", "AsyncFlow", "Client", "Flow", "RefusedError", "declare", "declare_async"]
