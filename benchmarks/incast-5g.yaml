# Four senders and one receiver, for the twenty flows of incast-5g.csv.
capacity: 5Gbit/s
switches:
  s1:
    dpid: 0x1
    ports:
      1: {host: h1, ip: 10.0.0.1}
      2: {host: h2, ip: 10.0.0.2}
      3: {host: h3, ip: 10.0.0.3}
      4: {host: h4, ip: 10.0.0.4}
      5: {host: h5, ip: 10.0.0.5}
