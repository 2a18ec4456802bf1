capacity: 1Gbit/s
leaf_spine: {leaves: 4, spines: 2, hosts_per_leaf: 8}
election:
  etcd: ["http://10.1.0.11:2379", "http://10.1.0.12:2379", "http://10.1.0.13:2379"]
  name: rack-7     # only needed if several fabrics share the cluster
