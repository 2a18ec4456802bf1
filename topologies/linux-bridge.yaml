# Eight hosts at a gigabit, under a switch that has no OpenFlow: the controller only gives rates.
# The lab makes it a Linux bridge, which carries far more than Open vSwitch does on the same cores.
capacity: 1Gbit/s  # of each port, in each direction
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
