"""What runs on a sending host: the client, the agent, the relay and file transfers."""
