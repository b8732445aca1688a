# promtool test rules alerts_test.yaml
#
# Each case has a gateway "bad", for which one alert must fire, and a gateway
# "good" that comes close and must raise none.
rule_files: [alerts.yaml]
tests:
  - name: LinksetDown
    interval: 1m
    input_series:
      - {series: 'up{job="linkset",instance="other"}', values: 1x30}
      - {series: 'up{instance="bad",job="linkset"}', values: 1 0x20}
      - {series: 'up{instance="good",job="linkset"}', values: 1 0 1x20}
    promql_expr_test:
      - expr: count without (alertstate, severity) (max_over_time(ALERTS{alertstate="firing"}[1h]))
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="LinksetDown",instance="bad",job="linkset"}', value: 1}

  - name: LinksetMissing
    interval: 1m
    input_series:
      - {series: 'up{job="node"}', values: 1x20}
    promql_expr_test:
      - expr: count without (alertstate, severity) (max_over_time(ALERTS{alertstate="firing"}[1h]))
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="LinksetMissing",job="linkset"}', value: 1}

  - name: LinksetShardStuck
    interval: 1m
    input_series:
      - {series: 'up{job="linkset",instance="other"}', values: 1x30}
      - {series: 'linkset_shards_responding{instance="bad"}', values: 1 0x20}
      - {series: 'linkset_shards_responding{instance="good"}', values: 1 0 1x20}
    promql_expr_test:
      - expr: count without (alertstate, severity) (max_over_time(ALERTS{alertstate="firing"}[1h]))
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="LinksetShardStuck",instance="bad"}', value: 1}

  - name: LinksetInterfaceDown
    interval: 1m
    input_series:
      - {series: 'up{job="linkset",instance="other"}', values: 1x30}
      - {series: 'linkset_interface_up{instance="bad",interface="eth1"}', values: 1 0x20}
      - {series: 'linkset_interface_up{instance="good",interface="eth1"}', values: 1 0 1x20}
    promql_expr_test:
      - expr: count without (alertstate, severity) (max_over_time(ALERTS{alertstate="firing"}[1h]))
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="LinksetInterfaceDown",instance="bad",interface="eth1"}', value: 1}

  - name: LinksetPeerDown
    interval: 1m
    input_series:
      - {series: 'up{job="linkset",instance="other"}', values: 1x30}
      - {series: 'linkset_peer_associations{instance="bad",peer="msc"}', values: 1 0x20}
      - {series: 'linkset_peer_associations{instance="good",peer="msc"}', values: 1 0 1x20}
    promql_expr_test:
      - expr: count without (alertstate, severity) (max_over_time(ALERTS{alertstate="firing"}[1h]))
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="LinksetPeerDown",instance="bad",peer="msc"}', value: 1}

  - name: LinksetASUnavailable
    interval: 1m
    input_series:
      - {series: 'up{job="linkset",instance="other"}', values: 1x30}
      - {series: 'linkset_m3ua_as_state{instance="bad",as="hlr",state="active"}', values: 1 0x20}
      - {series: 'linkset_m3ua_as_state{instance="good",as="hlr",state="down"}', values: 0x20}
    promql_expr_test:
      - expr: count without (alertstate, severity) (max_over_time(ALERTS{alertstate="firing"}[1h]))
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="LinksetASUnavailable",instance="bad",as="hlr"}', value: 1}

  - name: LinksetMessagesDiscarded
    interval: 1m
    input_series:
      - {series: 'up{job="linkset",instance="other"}', values: 1x30}
      - {series: 'linkset_m3ua_data_discarded_total{instance="bad",reason="no_route"}', values: 0x10 1x10}
      - {series: 'linkset_m3ua_data_discarded_total{instance="good",reason="screened"}', values: 0+5x20}
    promql_expr_test:
      - expr: count without (alertstate, severity) (max_over_time(ALERTS{alertstate="firing"}[1h]))
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="LinksetMessagesDiscarded",instance="bad",reason="no_route"}', value: 1}

  - name: LinksetPathDown
    interval: 1m
    input_series:
      - {series: 'up{job="linkset",instance="other"}', values: 1x30}
      - {series: 'linkset_path_state{instance="bad",peer="msc",remote="192.0.2.10",state="potentially-failed"}', values: 0 1 0 0}
      - {series: 'linkset_path_state{instance="bad",peer="msc",remote="192.0.2.10",state="inactive"}', values: 0 0 1 1}
      - {series: 'linkset_path_state{instance="good",peer="msc",remote="192.0.2.10",state="active"}', values: 1x3}
    promql_expr_test:
      - expr: count without (alertstate, severity) (max_over_time(ALERTS{alertstate="firing"}[1h]))
        eval_time: 3m
        exp_samples:
          - {labels: '{alertname="LinksetPathDown",instance="bad",peer="msc",remote="192.0.2.10"}', value: 1}

  - name: LinksetASCongested
    interval: 1m
    input_series:
      - {series: 'up{job="linkset",instance="other"}', values: 1x30}
      - {series: 'linkset_m3ua_as_congestion_level{instance="bad",as="hlr"}', values: 0 1 2 1x20}
      - {series: 'linkset_m3ua_as_congestion_level{instance="good",as="hlr"}', values: 0 3 3 0x20}
    promql_expr_test:
      - expr: count without (alertstate, severity) (max_over_time(ALERTS{alertstate="firing"}[1h]))
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="LinksetASCongested",instance="bad",as="hlr"}', value: 1}

  - name: LinksetRetransmissions
    interval: 1m
    input_series:
      - {series: 'up{job="linkset",instance="other"}', values: 1x30}
      - {series: 'linkset_sctp_retransmitted_chunks_total{instance="bad",shard="0"}', values: 0+30x20}
      - {series: 'linkset_sctp_retransmitted_chunks_total{instance="good",shard="0"}', values: 0+15x20}
      - {series: 'linkset_sctp_out_order_chunks_total{instance="bad",shard="0"}', values: 0+500x20}
      - {series: 'linkset_sctp_out_order_chunks_total{instance="good",shard="0"}', values: 0+500x20}
      - {series: 'linkset_sctp_out_unorder_chunks_total{instance="bad",shard="0"}', values: 0+500x20}
      - {series: 'linkset_sctp_out_unorder_chunks_total{instance="good",shard="0"}', values: 0+500x20}
    promql_expr_test:
      - expr: count without (alertstate, severity) (max_over_time(ALERTS{alertstate="firing"}[1h]))
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="LinksetRetransmissions",instance="bad"}', value: 1}

  - name: LinksetOverloadDrops
    interval: 1m
    input_series:
      - {series: 'up{job="linkset",instance="other"}', values: 1x30}
      - {series: 'linkset_drops_total{instance="bad",reason="ring_full"}', values: 0+9x20}
      - {series: 'linkset_drops_total{instance="good",reason="ring_full"}', values: 0x5 900x15}
    promql_expr_test:
      - expr: count without (alertstate, severity) (max_over_time(ALERTS{alertstate="firing"}[1h]))
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="LinksetOverloadDrops",instance="bad",reason="ring_full"}', value: 1}

  - name: LinksetShardBusy
    interval: 1m
    input_series:
      - {series: 'up{job="linkset",instance="other"}', values: 1x30}
      - {series: 'linkset_shard_busy_seconds_total{instance="bad",shard="0"}', values: 0+51x20}
      - {series: 'linkset_shard_busy_seconds_total{instance="good",shard="0"}', values: 0+45x20}
    promql_expr_test:
      - expr: count without (alertstate, severity) (max_over_time(ALERTS{alertstate="firing"}[1h]))
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="LinksetShardBusy",instance="bad",shard="0"}', value: 1}

  - name: LinksetHandlerPanicked
    interval: 1m
    input_series:
      - {series: 'up{job="linkset",instance="other"}', values: 1x30}
      - {series: 'linkset_handler_panics_total{instance="bad"}', values: 0x10 1x10}
      - {series: 'linkset_handler_panics_total{instance="good"}', values: 3x10 0x10}
    promql_expr_test:
      - expr: count without (alertstate, severity) (max_over_time(ALERTS{alertstate="firing"}[1h]))
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="LinksetHandlerPanicked",instance="bad"}', value: 1}

  - name: LinksetReloadRefused
    interval: 1m
    input_series:
      - {series: 'up{job="linkset",instance="other"}', values: 1x30}
      - {series: 'linkset_config_last_reload_successful{instance="bad"}', values: 1 0x20}
      - {series: 'linkset_config_last_reload_successful{instance="good"}', values: 1 0 0 0 1x20}
    promql_expr_test:
      - expr: count without (alertstate, severity) (max_over_time(ALERTS{alertstate="firing"}[1h]))
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="LinksetReloadRefused",instance="bad"}', value: 1}

  - name: LinksetNATSDisconnected
    interval: 1m
    input_series:
      - {series: 'up{job="linkset",instance="other"}', values: 1x30}
      - {series: 'linkset_nats_connected{instance="bad"}', values: 1 0x20}
      - {series: 'linkset_nats_connected{instance="good"}', values: 1 0 1x20}
    promql_expr_test:
      - expr: count without (alertstate, severity) (max_over_time(ALERTS{alertstate="firing"}[1h]))
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="LinksetNATSDisconnected",instance="bad"}', value: 1}

  - name: LinksetNATSDrops
    interval: 1m
    input_series:
      - {series: 'up{job="linkset",instance="other"}', values: 1x30}
      - {series: 'linkset_nats_drops_total{instance="bad"}', values: 0x10 1x10}
      - {series: 'linkset_nats_drops_total{instance="good"}', values: 7x20}
    promql_expr_test:
      - expr: count without (alertstate, severity) (max_over_time(ALERTS{alertstate="firing"}[1h]))
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="LinksetNATSDrops",instance="bad"}', value: 1}
