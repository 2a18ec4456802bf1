# One switch with four hosts: the smallest fabric on which flows compete.
capacity: 20Mbit/s  # of each port, in each direction
switches:
  s1:
    dpid: 0x1
    ports:
      1: {host: h1, ip: 10.0.0.1}
      2: {host: h2, ip: 10.0.0.2}
      3: {host: h3, ip: 10.0.0.3}
      4: {host: h4, ip: 10.0.0.4}
