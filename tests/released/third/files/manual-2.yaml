capacity: 1Gbit/s
switches:
  br0: {dpid: "0000000000000001"}
openflow:
  listen: "0.0.0.0:6653"
  tls: {cert: controller.pem, key: /run/credentials/flowround.service/controller.key, client_ca: ca.pem}
api:
  listen: "0.0.0.0:8653"
  tls: {cert: controller.pem, key: /run/credentials/flowround.service/controller.key}
