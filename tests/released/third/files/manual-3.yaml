capacity: 20Mbit/s
switches:
  s1:
    dpid: 0x1
    ports:
      1: {host: h1, ip: 10.0.0.1}
      2: {host: h2, ip: 10.0.0.2, capacity: 10Mbit/s}
      3: {host: h3, capacity: {ingress: 20Mbit/s, egress: 5Mbit/s}}
