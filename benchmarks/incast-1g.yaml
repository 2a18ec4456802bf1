# Ten senders and the receiver h11 on a Linux bridge, for the flows of incast-10-senders.csv.
capacity: 1Gbit/s
switches:
  s1:
    openflow: false
    ports:
      1: {host: h1, ip: 10.0.0.1}
      2: {host: h2, ip: 10.0.0.2}
      3: {host: h3, ip: 10.0.0.3}
      4: {host: h4, ip: 10.0.0.4}
      5: {host: h5, ip: 10.0.0.5}
      6: {host: h6, ip: 10.0.0.6}
      7: {host: h7, ip: 10.0.0.7}
      8: {host: h8, ip: 10.0.0.8}
      9: {host: h9, ip: 10.0.0.9}
      10: {host: h10, ip: 10.0.0.10}
      11: {host: h11, ip: 10.0.0.11}
