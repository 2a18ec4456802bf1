"""All that speaks OpenFlow 1.3. No other package imports os-ken."""
