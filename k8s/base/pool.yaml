# Headless: the name gives every ready worker's address, and the master asks each of them.
apiVersion: v1
kind: Service
metadata:
  name: workers
spec:
  clusterIP: None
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
  selector:
    matchLabels:
      coded-als/pool: workers
