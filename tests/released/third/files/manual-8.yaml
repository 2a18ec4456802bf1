capacity: 1Gbit/s
switches:
  s1:
    ports:
      1: {host: web}
      2: {host: cache}
      48: {peer: "s2:48", capacity: 10Gbit/s}
  s2:
    ports:
      1: {host: db}
