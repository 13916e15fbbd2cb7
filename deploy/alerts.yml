# Example alert rules for Prometheus. They watch the service, and are no clinical alarms.
groups:
  - name: streamdido
    rules:
      - alert: StreamdidoDown
        expr: up{job="streamdido"} == 0
        for: 2m
        annotations:
          summary: The service does not answer.
      - alert: StreamdidoRefusesData
        expr: streamdido_healthy == 0
        for: 1m
        annotations:
          summary: The store cannot be written. Check the free space.
      - alert: StreamdidoStoreDamaged
        expr: streamdido_store_damaged == 1
        annotations:
          summary: Stored predictions were lost. /healthz says which.
      - alert: StreamdidoLags
        expr: streamdido_lag_seconds > 60
        for: 5m
        annotations:
          summary: Data arrives faster than it is worked through.
      - alert: StreamdidoRefusesMessages
        expr: rate(streamdido_messages_total{outcome=~"refused.*"}[5m]) > 0
        for: 15m
        annotations:
          summary: A sender is being refused. The log names it and the cause.
      - alert: StreamdidoLostMessages
        expr: increase(streamdido_messages_total{outcome="lost"}[1h]) > 0
        annotations:
          summary: Kafka deleted messages before they were read. Keep them for longer.
      # Silent beds leave both counts when their stays end. So once this fires, it goes on until
      # more beds are sending than five minutes before.
      - alert: StreamdidoBedsSilent
        expr: |
          streamdido_beds_silent / streamdido_beds > 0.5
          or (
            streamdido_beds - streamdido_beds_silent
              <= streamdido_beds offset 5m - streamdido_beds_silent offset 5m
            and on(job, instance) ALERTS{alertname="StreamdidoBedsSilent", alertstate="firing"}
          )
        for: 5m
        annotations:
          summary: Most beds have stopped sending. Check the gateway.
      - alert: StreamdidoBedsStale
        expr: streamdido_beds_by_status{status="stale"} > 0
        for: 1h
        annotations:
          summary: Some beds have no estimate until a new CO is measured.
      - alert: StreamdidoBedsUnreliable
        expr: streamdido_beds_by_status{status="unreliable"} / ignoring(status) streamdido_beds > 0.25
        for: 30m
        annotations:
          summary: The estimates of many beds are being withheld as unreliable.
      - alert: StreamdidoOutputBehind
        expr: min_over_time(streamdido_output_backlog[15m]) > 0 and streamdido_output_failing == 1
        annotations:
          summary: The output {{ $labels.output }} cannot reach its receiver.
      - alert: StreamdidoOutputRejected
        expr: increase(streamdido_output_rejected_total[1h]) > 0
        annotations:
          summary: The receiver of {{ $labels.output }} rejected records for good. The log has their ids.
