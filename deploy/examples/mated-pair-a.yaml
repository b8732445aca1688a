# Gateway A of a mated pair; mated-pair-b.yaml is gateway B. Every ASP connects
# to both. When one gateway loses an ASP, it sends that ASP's traffic across to
# its mate, which never sends it back.
version: 1

interfaces: [eth1, eth2]
profile: signaling

peers:
  - name: msc
    addresses: [192.0.2.10, 198.51.100.10]
  - name: hlr
    addresses: [192.0.2.20, 198.51.100.20]
  - name: gateway-b
    addresses: [192.0.2.2, 198.51.100.2]
    port: 2905
    connect: true       # of the two, this gateway dials

m3ua:
  as:
    # These are the same on both gateways.
    - name: msc
      peers: [msc]
      routing-context: 1
      dpc: 2-23-1
    - name: hlr
      peers: [hlr]
      routing-context: 2
      dpc: 2-23-3
    # The link between the two. One side is its ASP and the other its SGP.
    - name: mate
      peers: [gateway-b]
      mate: true
      role: asp
  routes:
    # Whatever cannot be reached from here.
    - dpc: default
      via: mate
