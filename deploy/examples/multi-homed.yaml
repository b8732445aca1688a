# A gateway on two separate networks. Each association has a path on both, and
# traffic moves to the other after one retransmission timeout.
version: 1

interfaces: [eth1, eth2]

# Timers for a managed network: RTO 100 to 400 ms, a heartbeat each second.
profile: signaling

# Changes to that profile, for every association.
sctp:
  dscp: 26              # AF31
  path-max-retrans: 3

profiles:
  long-haul:
    base: signaling
    rto-initial: 500ms
    rto-min: 300ms
    rto-max: 2s
    receive-window: 4MiB

listeners:
  - port: 2905
    handler: m3ua

peers:
  # These three connect to us.
  - name: msc
    addresses: [192.0.2.10, 198.51.100.10]
  - name: hlr-a
    addresses: [192.0.2.21, 198.51.100.21]
  - name: hlr-b
    addresses: [192.0.2.22, 198.51.100.22]

  # We connect to this one, from a fixed port, and again whenever the
  # association ends. The first address is the primary path.
  - name: carrier
    addresses: [192.0.2.200, 198.51.100.200]
    port: 2905
    local-port: 2906
    connect: true
    handler: m3ua
    profile: long-haul

m3ua:
  variant: itu
  as:
    - name: msc
      peers: [msc]
      routing-context: 1
      dpc: 2-23-1
    # Two processes share the load by SLS.
    - name: hlr
      peers: [hlr-a, hlr-b]
      routing-context: 2
      traffic-mode: loadshare
      dpc: 2-23-3
    # Toward the carrier's STP, we are the ASP.
    - name: carrier
      peers: [carrier]
      role: asp
      routing-context: 7
  routes:
    - dpc: default
      via: carrier
  peers:
    # The MSC may send only ISUP and SCCP, and only under its own point code.
    - name: msc
      screening:
        - action: allow
          opc: [2-23-1]
          si: [isup, sccp]
