"""Send at the pace that a flowround controller grants.

with flowround.client.declare(sock, len(data)) as flow:
    flow.sendall(data)
"""

from flowround.client.clients import AsyncClient, Client, declare, declare_async
from flowround.client.flows import AsyncFlow, Flow
from flowround.errors import RefusedError

__all__ = ["AsyncClient", "AsyncFlow", "Client", "Flow", "RefusedError", "declare", "declare_async"]
