# Alert rules for Linkset. They expect a scrape job named linkset.
groups:
  - name: linkset
    rules:
      - alert: LinksetDown
        expr: up{job="linkset"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The gateway does not answer
          description: Run systemctl status linkset and journalctl -u linkset.

      - alert: LinksetMissing
        expr: absent(up{job="linkset"})
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Prometheus has no gateway to scrape
          description: Add a scrape job named linkset, or mend its discovery.

      - alert: LinksetShardStuck
        expr: linkset_shards_responding == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: A shard does not answer
          description: An inline handler may be blocking it. SIGQUIT ends the gateway and shows where.

      - alert: LinksetInterfaceDown
        expr: linkset_interface_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Interface {{ $labels.interface }} is down
          description: Run gateway check --iface {{ $labels.interface }}.

      - alert: LinksetPeerDown
        expr: linkset_peer_associations == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: There is no association with {{ $labels.peer }}
          description: Run gateway capture to see whether the handshake arrives.

      - alert: LinksetASUnavailable
        expr: sum without (state) (linkset_m3ua_as_state{state="active"}) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Application server {{ $labels.as }} is not active
          description: Its point codes cannot be reached. Run gateway status.

      - alert: LinksetMessagesDiscarded
        expr: increase(linkset_m3ua_data_discarded_total{reason!="screened"}[5m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "M3UA messages were discarded: {{ $labels.reason }}"
          description: Run gateway status, and gateway route for a point code.

      # A path moves between these states while it is down, so they are taken together.
      - alert: LinksetPathDown
        expr: sum without (state) (linkset_path_state{state=~"potentially-failed|inactive|unconfirmed"}) > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: The path to {{ $labels.peer }} at {{ $labels.remote }} is down
          description: The association has lost its redundancy. Examine that network.

      - alert: LinksetASCongested
        expr: linkset_m3ua_as_congestion_level > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: Application server {{ $labels.as }} is congested
          description: Its ASPs take messages more slowly than they arrive.

      - alert: LinksetRetransmissions
        expr: |
          sum without (shard) (rate(linkset_sctp_retransmitted_chunks_total[5m]))
            / sum without (shard) (rate(linkset_sctp_out_order_chunks_total[5m]) + rate(linkset_sctp_out_unorder_chunks_total[5m]))
            > 0.02
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Over 2% of DATA chunks are retransmitted
          description: A path loses packets, or rto-min is below a peer's SACK delay.

      - alert: LinksetOverloadDrops
        expr: rate(linkset_drops_total{reason=~"ring_full|ring_no_frame|socket_full|send_queue_full|handoff_full|memory_limit|association_limit"}[2m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Packets are dropped for want of room: {{ $labels.reason }}"
          description: Peers retransmit them, which adds delay. Add shards or raise the limit.

      - alert: LinksetShardBusy
        expr: rate(linkset_shard_busy_seconds_total[5m]) > 0.8
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Shard {{ $labels.shard }} is over 80% busy
          description: Add shards, or spread the traffic over more associations.

      - alert: LinksetHandlerPanicked
        expr: increase(linkset_handler_panics_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: A handler panicked
          description: Its association was aborted. The log has the stack.

      - alert: LinksetReloadRefused
        expr: linkset_config_last_reload_successful == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The config file was refused
          description: The old settings still run, but a restart may fail. Run gateway check on the file.

      - alert: LinksetNATSDisconnected
        expr: linkset_nats_connected == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The bridge is not connected to NATS
          description: Messages wait, and then the peers' windows close. Run gateway status.

      - alert: LinksetNATSDrops
        expr: increase(linkset_nats_drops_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The NATS bridge lost messages: {{ $labels.reason }}"
          description: Run gateway status, and read the log.
