# The smallest useful gateway: it relays M3UA between an MSC and an HLR.
#
#   gateway check --config minimal.yaml
#   gateway --config minimal.yaml
version: 1

# Every unicast address of these interfaces is served.
interfaces: [eth1]

# This is also the default.
listeners:
  - port: 2905
    handler: m3ua

# Nobody else gets in.
peers:
  - name: msc
    addresses: [192.0.2.10]
  - name: hlr
    addresses: [192.0.2.20]

m3ua:
  # An application server receives the messages for its point code.
  as:
    - name: msc
      peers: [msc]
      routing-context: 1
      dpc: 2-23-1
    - name: hlr
      peers: [hlr]
      routing-context: 2
      dpc: 2-23-3
