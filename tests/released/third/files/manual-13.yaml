capacity: 20Mbit/s
switches:
  br0: {dpid: 1}
priority: {dscp: [0, 8, 16, 24, 32, 40, 48, 56]}
observe:
  protocols: [tcp]
  subnets: [10.0.0.0/24]
