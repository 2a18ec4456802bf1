"""The request API: flows over a WebSocket or plain HTTP, and the controller's status."""
