capacity: 10Gbit/s
switches:
  br0:
    dpid: 0x1
    ports:
      vnet0: {host: web}
      vnet1: {host: db}
      bond0: {bond: [eth0, eth1], capacity: 20Gbit/s, gateway: true}
