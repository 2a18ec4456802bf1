capacity: 10Gbit/s
forwarding: normal
switches:
  tor: {openflow: false}
  server1:
    dpid: "0000a2b4c6d8e0f1"
    capacity: 10Gbit/s
    ports:
      eth0: {peer: "tor:1", capacity: 25Gbit/s}
      "52:54:00:ab:cd:01": {host: server1-vnet0}
      LOCAL: {host: server1}
      "*": {}  # every port that is made later
