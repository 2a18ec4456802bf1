"""What an operator watches: the live page and the Prometheus metrics."""
