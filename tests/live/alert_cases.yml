# For `promtool test rules`.
rule_files: [../../deploy/alerts.yml]
tests:
  - name: An outage fires past the end of the stays, until the beds are back
    interval: 1m
    input_series:
      - series: streamdido_beds{instance="all"}
        values: 10x39 0x139 4x30
      - series: streamdido_beds_silent{instance="all"}
        values: 0x15 10x23 0x170
      - series: streamdido_beds{instance="most"}
        values: 10x39 2x139 10x30
      - series: streamdido_beds_silent{instance="most"}
        values: 0x15 8x23 0x170
      - series: streamdido_beds{instance="brief"}
        values: 10x210
      - series: streamdido_beds_silent{instance="brief"}
        values: 0x15 10x10 0x183
      - series: streamdido_beds{instance="discharged"}
        values: 10x39 0x170
      - series: streamdido_beds_silent{instance="discharged"}
        values: 0x210
    alert_rule_test:
      - alertname: StreamdidoBedsSilent
        eval_time: 25m
        exp_alerts:
          - exp_labels: {instance: all}
            exp_annotations: &silent {summary: Most beds have stopped sending. Check the gateway.}
          - {exp_labels: {instance: most}, exp_annotations: *silent}
          - {exp_labels: {instance: brief}, exp_annotations: *silent}
      - alertname: StreamdidoBedsSilent
        eval_time: 170m
        exp_alerts:
          - {exp_labels: {instance: all}, exp_annotations: *silent}
          - {exp_labels: {instance: most}, exp_annotations: *silent}
      - {alertname: StreamdidoBedsSilent, eval_time: 182m}
      - {alertname: StreamdidoBedsSilent, eval_time: 205m}

  - name: One rejected record or lost message fires for an hour
    interval: 1m
    input_series:
      - series: streamdido_output_rejected_total{output="hl7"}
        values: 0x9 1x90
      - series: streamdido_messages_total{outcome="lost"}
        values: 0x9 1x90
    alert_rule_test:
      - alertname: StreamdidoOutputRejected
        eval_time: 30m
        exp_alerts:
          - exp_labels: {output: hl7}
            exp_annotations:
              summary: The receiver of hl7 rejected records for good. The log has their ids.
      - alertname: StreamdidoLostMessages
        eval_time: 30m
        exp_alerts:
          - exp_labels: {outcome: lost}
            exp_annotations:
              summary: Kafka deleted messages before they were read. Keep them for longer.
      - {alertname: StreamdidoOutputRejected, eval_time: 80m}
      - {alertname: StreamdidoLostMessages, eval_time: 80m}
