capacity: 1Gbit/s
switches:
  s1:
openflow:
  listen: "0.0.0.0:6653"
  tls: {cert: controller.pem, key: controller.key, client_ca: switches.pem}
api:
  listen: "[::]:8653"
  tls: {cert: api.pem, key: api.key}
  token_file: token
observe:
  protocols: [tcp]
  ports: [80, 443, 5201-5210]
  subnets: [10.0.0.0/24]
  priority: dscp
  classes: [34, 18, 8]
limits:
  flows: 5000
