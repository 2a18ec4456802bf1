capacity: 1Gbit/s
priority: {dscp: [0, 8, 16, 24, 32, 40, 48, 56]}
switches:
  s1:
