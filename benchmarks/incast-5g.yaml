# Twenty senders and the receiver h21, for the flows of incast-*-senders.csv.
capacity: 5Gbit/s
switches:
  s1:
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
      12: {host: h12, ip: 10.0.0.12}
      13: {host: h13, ip: 10.0.0.13}
      14: {host: h14, ip: 10.0.0.14}
      15: {host: h15, ip: 10.0.0.15}
      16: {host: h16, ip: 10.0.0.16}
      17: {host: h17, ip: 10.0.0.17}
      18: {host: h18, ip: 10.0.0.18}
      19: {host: h19, ip: 10.0.0.19}
      20: {host: h20, ip: 10.0.0.20}
      21: {host: h21, ip: 10.0.0.21}
