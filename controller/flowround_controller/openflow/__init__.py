"""The OpenFlow 1.3 side. No other package imports os-ken."""
