apiVersion: apps/v1
kind: Deployment
metadata:
  name: worker
  labels:
    app.kubernetes.io/component: worker
spec:
  # A disruption budget does not bind a rollout, so this one adds a worker before it takes one.
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels:
      app.kubernetes.io/component: worker
  template:
    metadata:
      labels:
        app.kubernetes.io/name: coded-als
        app.kubernetes.io/component: worker
        coded-als/pool: workers
    spec:
      # Service variables could overwrite CODED_ALS_PORT.
      enableServiceLinks: false
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 10
      # One slow node should be few stragglers.
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              coded-als/pool: workers
          # Without this a rollout counts the old pods too, and can end with the new on one node.
          matchLabelKeys: [pod-template-hash]
      # By default a pod stays on a dead node for five minutes.
      tolerations:
        - {key: node.kubernetes.io/not-ready, operator: Exists, effect: NoExecute, tolerationSeconds: 10}
        - {key: node.kubernetes.io/unreachable, operator: Exists, effect: NoExecute, tolerationSeconds: 10}
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: worker
          image: coded-als:local
          command: [python, -m, worker_service]
          env:
            - {name: CODED_ALS_PORT, value: "8001"}
            - {name: CODED_ALS_WORKERS, value: "workers:8001"}
            - name: CODED_ALS_THREADS
              valueFrom:
                resourceFieldRef: {resource: limits.cpu}
            - name: CODED_ALS_WORKER_TOKEN
              valueFrom:
                secretKeyRef: {name: tokens, key: worker}
          ports:
            - {name: http, containerPort: 8001}
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {cpu: "1", memory: 2Gi}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            timeoutSeconds: 5
            failureThreshold: 60
          # DNS may be cached for 30 s. Until the master can have found a new worker, neither the
          # disruption budget nor a rollout may count on it.
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            initialDelaySeconds: 35
            periodSeconds: 2
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
            failureThreshold: 6
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: scratch, mountPath: /tmp}
      volumes:
        - name: scratch
          emptyDir: {}
