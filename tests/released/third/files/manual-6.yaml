capacity: 25Gbit/s
switches:
  tor:
    openflow: false
    ports:
      47: {host: nas, ip: 10.0.0.9, capacity: 10Gbit/s}
  server1:
    dpid: 0x1
    ports:
      eth0: {peer: "tor:1", capacity: 10Gbit/s}
      "*":
  server2:
    dpid: 0x2
    ports:
      bond0: {bond: [eth0, eth1], peer: "tor:2", capacity: 20Gbit/s}
      "*":
