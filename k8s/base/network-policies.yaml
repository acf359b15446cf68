# Workers hear only the master and each other, and call only each other and DNS.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: workers
spec:
  podSelector:
    matchLabels:
      coded-als/pool: workers
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              app.kubernetes.io/component: master
        - podSelector:
            matchLabels:
              coded-als/pool: workers
      ports:
        - {port: 8001, protocol: TCP}
  egress:
    - to:
        - podSelector:
            matchLabels:
              coded-als/pool: workers
      ports:
        - {port: 8001, protocol: TCP}
    - ports:
        - {port: 53, protocol: UDP}
        - {port: 53, protocol: TCP}
---
# The master hears anyone on its port, and calls only the workers and DNS.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: master
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/component: master
  policyTypes: [Ingress, Egress]
  ingress:
    - ports:
        - {port: 8000, protocol: TCP}
  egress:
    - to:
        - podSelector:
            matchLabels:
              coded-als/pool: workers
      ports:
        - {port: 8001, protocol: TCP}
    - ports:
        - {port: 53, protocol: UDP}
        - {port: 53, protocol: TCP}
---
# A replica hears anyone on its port, and calls only the master, the other replicas and DNS.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: servers
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/component: server
  policyTypes: [Ingress, Egress]
  ingress:
    - ports:
        - {port: 8000, protocol: TCP}
  egress:
    - to:
        - podSelector:
            matchLabels:
              app.kubernetes.io/component: master
        - podSelector:
            matchLabels:
              app.kubernetes.io/component: server
      ports:
        - {port: 8000, protocol: TCP}
    - ports:
        - {port: 53, protocol: UDP}
        - {port: 53, protocol: TCP}
