"""A local Open vSwitch bridge: describing it, handing it to the controller, and taking it back."""
