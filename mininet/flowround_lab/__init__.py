"""The lab: a private Open vSwitch, Mininet networks, traffic and experiments."""

__all__: list[str] = []
