# Headless: the name gives every worker's address, and the master asks each of them.
apiVersion: v1
kind: Service
metadata:
  name: workers
spec:
  clusterIP: None
  # The master probes workers itself, and must find a new one before that counts as ready.
  publishNotReadyAddresses: true
  selector:
    coded-als/pool: workers
  ports:
    - {name: http, port: 8001, targetPort: http}
---
# By default a job outruns at least one straggler whenever there are two workers, so K stay up.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: workers
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  # Without the stragglers: one that cannot start would block every drain.
  selector:
    matchLabels:
      app.kubernetes.io/component: worker
