mode: trial
trial: {period: 60s}
capacity: 1Gbit/s
switches:
  br0: {dpid: 0x1}
