capacity: 1Gbit/s
first_table: 10          # flowround uses tables 10 to 14
forwarding: {table: 20}
switches:
  br0: {dpid: 0x1}
