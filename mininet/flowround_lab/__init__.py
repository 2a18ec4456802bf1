"""The lab: a private Open vSwitch, Mininet networks, traffic and experiments."""
