mode: watch
objective: group
capacity: 20Mbit/s
switches: {s1: {dpid: 1, ports: {1: {host: h1, ip: 127.0.0.1}, 2: {host: h2, ip: 127.0.0.2}}}}
