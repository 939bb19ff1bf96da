# Prometheus alert rules for Sidestep. They expect the scrape job to be named "sidestep".
groups:
  - name: sidestep
    rules:
      - alert: SidestepDown
        expr: up{job="sidestep"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer"
          remedy: "Check the service, and run sidestep doctor."

      - alert: SidestepCannotServe
        expr: sidestep_health{health=~"full|damaged|read_only"} == 1
        labels: { severity: critical }
        annotations:
          summary: "The pool on {{ $labels.instance }} is {{ $labels.health }}"
          remedy: "sidestep status names the cause and the remedy."

      - alert: SidestepDiskLost
        expr: sidestep_disk_working == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "Disk {{ $labels.disk }} ({{ $labels.path }}) is out of service"
          remedy: "Replace it with sidestep disk add, or drop it with sidestep disk remove."

      - alert: SidestepShortOfReplicas
        expr: sidestep_vdisk_degraded_groups > 0
        for: 30m
        labels: { severity: critical }
        annotations:
          summary: "vDisk {{ $labels.vdisk }} is still short of replicas"
          remedy: "Check in sidestep status that the rebuild has disks and room."

      - alert: SidestepHostErrors
        expr: increase(sidestep_vdisk_errors_total[5m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "Requests to vDisk {{ $labels.vdisk }} have failed"
          remedy: "See sidestep status and the log."

      - alert: SidestepDiskShunned
        expr: avg_over_time(sidestep_disk_standing{standing="shunned"}[10m]) > 0.5
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Disk {{ $labels.disk }} ({{ $labels.path }}) is mostly shunned"
          remedy: "sidestep disk list says whether it is slow or busy with other work."

      - alert: SidestepDiskRotting
        expr: increase(sidestep_disk_bad_blocks_total[1h]) > 0
        labels: { severity: warning }
        annotations:
          summary: "Disk {{ $labels.disk }} ({{ $labels.path }}) has returned bad blocks"
          remedy: "Run sidestep scrub, and replace the disk if more appear."

      - alert: SidestepLittleRoom
        expr: sidestep_writable_bytes < 0.15 * sidestep_writable_when_empty_bytes
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The pool on {{ $labels.instance }} takes only {{ $value | humanize1024 }}B more"
          remedy: "Add a disk, or trim or delete data."

      - alert: SidestepRunningOutOfRoom
        expr: predict_linear(sidestep_writable_bytes[30m], 4 * 3600) < 0 and sidestep_writable_bytes < 0.5 * sidestep_writable_when_empty_bytes
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "At this rate the pool on {{ $labels.instance }} is full within four hours"
          remedy: "Add a disk, or trim or delete data."

      - alert: SidestepRebuildPaused
        expr: sidestep_rebuild_needs_bytes > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "The rebuild on {{ $labels.instance }} waits for {{ $value | humanize1024 }}B more of disks"
          remedy: "Add them, or delete data. It resumes by itself."

      # A pool that could never lose one, such as a single machine, has nothing to report.
      - alert: SidestepLessRedundant
        expr: sidestep_can_lose > 0 and sidestep_can_lose < max_over_time(sidestep_can_lose[1d])
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The pool on {{ $labels.instance }} can lose fewer {{ $labels.domain }} than before: {{ $value }}"
          remedy: "sidestep status names the cause and the remedy."

      - alert: SidestepNoRedundancy
        expr: sidestep_can_lose == 0 and max_over_time(sidestep_can_lose[7d]) > 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "The pool on {{ $labels.instance }} can lose none of its {{ $labels.domain }}"
          remedy: "Stop nothing. sidestep status names the cause and the remedy."

      - alert: SidestepFillingUp
        expr: sum by (instance, tier) (sidestep_disk_used_bytes) / sum by (instance, tier) (sidestep_disk_capacity_bytes) > 0.9
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "Tier {{ $labels.tier }} on {{ $labels.instance }} is over 90% full"
          remedy: "Add a disk, or trim or delete data."

      - alert: SidestepNodeOutOfReach
        expr: sidestep_node_up == 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot reach node {{ $labels.node }}"
          remedy: "Bring it back before --rebuild-after has passed, or its replicas are rebuilt."

      - alert: SidestepWithoutEtcd
        expr: sidestep_etcd_up == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot use etcd"
          remedy: "I/O goes on, but no space is freed and nothing can fail over."
