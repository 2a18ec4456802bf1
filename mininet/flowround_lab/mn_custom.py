"""Fabrics as topologies for stock Mininet: `mn --custom THIS_FILE --topo leaf-spine`.

`--topo fabric,FILE` loads your own. `flowround lab FABRIC --mn` prints the whole command.
"""

from functools import partial

try:
    from flowround_controller.fabric.load import shipped_names
    from flowround_lab.stock_mininet import fabric_topology
except ImportError as missing:
    raise SystemExit(
        f"error: this `mn` cannot import flowround ({missing}). Use the `mn` that was installed "
        "with flowround: `flowround lab FABRIC --mn` prints the whole command."
    ) from None

topos = {name: partial(fabric_topology, name) for name in shipped_names()}
topos["fabric"] = partial(fabric_topology)
