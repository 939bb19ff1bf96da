# For `promtool test rules`: an hour with only passing troubles, and then an hour with every fault.
rule_files: [../../../integrations/monitoring/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="sidestep"}', values: 1x60 0x60 }
      - { series: 'sidestep_health{health="full"}', values: 0x60 1x60 }
      - { series: 'sidestep_health{health="healthy"}', values: 1x60 0x60 }
      - { series: 'sidestep_disk_working', values: 1x60 0x60 }
      - { series: 'sidestep_vdisk_degraded_groups', values: 0x20 5x20 0x20 5x60 }
      - { series: 'sidestep_vdisk_errors_total', values: 3x60 3+1x60 }
      - { series: 'sidestep_disk_standing{standing="shunned"}', values: 0x20 1x2 0x38 1x60 }
      - { series: 'sidestep_disk_bad_blocks_total', values: 2x60 2+1x60 }
      - { series: 'sidestep_disk_used_bytes', values: 80x60 95x60 }
      - { series: 'sidestep_disk_capacity_bytes', values: 100x120 }
      - { series: 'sidestep_node_up', values: 1x60 0x60 }
      - { series: 'sidestep_etcd_up', values: 1x60 0x60 }
      - { series: 'sidestep_writable_bytes', values: 40x60 40-1x40 0x19 }
      - { series: 'sidestep_writable_when_empty_bytes', values: 100x120 }
      - { series: 'sidestep_rebuild_needs_bytes', values: 0x60 5x60 }
      - { series: 'sidestep_can_lose{domain="disks"}', values: 2x20 1x2 2x37 1x60 }
      - { series: 'sidestep_can_lose{domain="nodes"}', values: 1x20 0x2 1x37 0x60 }
      - { series: 'sidestep_can_lose{domain="nodes", instance="alone"}', values: 0x120 }
    promql_expr_test:
      - expr: count(count_over_time(ALERTS{alertstate="firing"}[1h]))
        eval_time: 60m
        exp_samples: []
      - expr: count(count by (alertname) (ALERTS{alertstate="firing"}))
        eval_time: 110m
        exp_samples: [{ labels: "{}", value: 15 }]
      # While a fifth of the room is left, and a disk can still be lost.
      - expr: count by (alertname) (ALERTS{alertstate="firing", alertname=~".*(Room|Redundant)"})
        eval_time: 81m
        exp_samples:
          - { labels: '{alertname="SidestepRunningOutOfRoom"}', value: 1 }
          - { labels: '{alertname="SidestepLessRedundant"}', value: 1 }
