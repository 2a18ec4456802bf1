capacity: 10Gbit/s
leaf_spine: {leaves: 4, spines: 2, hosts_per_leaf: 8, uplink: 40Gbit/s}
