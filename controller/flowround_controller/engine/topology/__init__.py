"""The fabric as it stands: its ports, where the hosts are, and the routes between them."""
