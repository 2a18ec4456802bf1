capacity: 10Gbit/s
switches:
  br0:
    dpid: 0x1
    ports:
      eth0:
      "52:54:00:ab:cd:01": {host: db, capacity: 5Gbit/s}
      vnet*: {capacity: 1Gbit/s}
      "*": {capacity: 100Mbit/s}
