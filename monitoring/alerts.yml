# Prometheus rules for a master and its replicas. docs/serving.md says how to scrape them.
groups:
  - name: coded-als
    rules:
      - alert: CodedAlsDown
        expr: up{job="coded-als"} == 0
        for: 5m
        annotations:
          summary: "{{ $labels.instance }} does not answer."
      - alert: CodedAlsJobFailed
        expr: increase(coded_als_jobs_total{outcome="failed"}[1h]) > 0
        annotations:
          summary: A job has failed. `coded-als jobs` says why.
      # A nightly refresh, with two hours to spare.
      - alert: CodedAlsRefreshMissed
        expr: time() - coded_als_last_success_timestamp_seconds > 26 * 3600
        annotations:
          summary: No job has trained {{ $labels.name }} for over a day.
      - alert: CodedAlsModelOld
        expr: max by (name) (coded_als_model_age_seconds) > 3 * 86400
        annotations:
          summary: The model that is served as {{ $labels.name }} is over three days old.
      - alert: CodedAlsRequestsFail
        expr: |
          sum by (instance) (rate(coded_als_responses_total{status=~"5..|429", route!="readiness"}[5m]))
            / sum by (instance) (rate(coded_als_responses_total[5m])) > 0.01
        for: 5m
        annotations:
          summary: "{{ $labels.instance }} fails over one request in a hundred."
      - alert: CodedAlsUsersUnknown
        expr: |
          sum(rate(coded_als_users_total{known="false"}[15m]))
            / sum(rate(coded_als_users_total[15m])) > 0.5
        for: 15m
        annotations:
          summary: Most users are unknown. The shop may spell their ids differently from the ratings.
      - alert: CodedAlsReplicaStale
        expr: coded_als_replica_lag_seconds > 60
        for: 2m
        annotations:
          summary: "{{ $labels.instance }} is behind its master. Its log says why."
      - alert: CodedAlsEventsDeferred
        expr: coded_als_deferred_events > 0
        for: 10m
        annotations:
          summary: "{{ $labels.instance }} holds events that the master has not taken. Keep its volume."
