# The configuration of linkset.service. Name the interfaces and the peers, then:
#
#   gateway check /etc/linkset/gateway.yaml --host
#   systemctl enable --now linkset     # the first time
#   systemctl reload linkset           # after that
#
# /usr/share/doc/linkset has every key (configuration.md, m3ua.md) and examples.
version: 1

# Every unicast address of these interfaces is served.
interfaces: [eth1]

# SCTP's timers: rfc, or signaling to fail over within a second.
profile: rfc

listeners:
  - port: 2905
    handler: m3ua

# Prometheus reads /metrics here. There is no authentication.
metrics: 127.0.0.1:9905

# Only these peers get in.
#peers:
#  - name: msc
#    addresses: [192.0.2.10]
#  - name: hlr
#    addresses: [192.0.2.20]

# An application server receives the messages for its point code.
#m3ua:
#  as:
#    - {name: msc, peers: [msc], routing-context: 1, dpc: 2-23-1}
#    - {name: hlr, peers: [hlr], routing-context: 2, dpc: 2-23-3}
