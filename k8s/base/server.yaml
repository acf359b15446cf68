# The serving replicas, which a shop calls.
apiVersion: v1
kind: Service
metadata:
  name: server
spec:
  selector:
    app.kubernetes.io/component: server
  ports:
    - {name: http, port: 8000, targetPort: http}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: servers
spec:
  # Rounded up, so the last replica is never evicted.
  minAvailable: 50%
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      app.kubernetes.io/component: server
---
# Each replica has a claim of its own, so that its deferred events outlast the pod.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: server
spec:
  serviceName: server
  # By default no replica would start while one before it is not ready.
  podManagementPolicy: Parallel
  # Callers must have learnt of one replica before a rollout takes the next.
  minReadySeconds: 3
  selector:
    matchLabels:
      app.kubernetes.io/component: server
  template:
    metadata:
      labels:
        app.kubernetes.io/name: coded-als
        app.kubernetes.io/component: server
    spec:
      enableServiceLinks: false
      automountServiceAccountToken: false
      # By default a pod stays on a dead node for five minutes.
      tolerations:
        - {key: node.kubernetes.io/not-ready, operator: Exists, effect: NoExecute, tolerationSeconds: 10}
        - {key: node.kubernetes.io/unreachable, operator: Exists, effect: NoExecute, tolerationSeconds: 10}
      # A rollout here takes a pod before it adds one, so old and new pods rightly count together.
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/component: server
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: server
          image: coded-als:local
          command: [python, -m, serving_service]
          env:
            - {name: CODED_ALS_URL, value: "http://master:8000"}
            - {name: CODED_ALS_REPLICAS_URL, value: "http://server:8000"}
            - name: CODED_ALS_THREADS
              valueFrom:
                resourceFieldRef: {resource: limits.cpu}
            - name: CODED_ALS_REPLICA_TOKEN
              valueFrom:
                secretKeyRef: {name: tokens, key: replica}
            - name: CODED_ALS_SHOP_TOKEN
              valueFrom:
                secretKeyRef: {name: tokens, key: shop, optional: true}
          ports:
            - {name: http, containerPort: 8000}
          resources:
            requests: {cpu: 500m, memory: 2Gi}
            limits: {cpu: "1", memory: 2Gi}
          # Nodes learn a little later that a pod has left the Service, and still send it callers.
          lifecycle:
            preStop:
              sleep: {seconds: 5}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            timeoutSeconds: 5
            failureThreshold: 60
          readinessProbe:
            httpGet: {path: /readyz, port: http}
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
            - {name: data, mountPath: /data}
            - {name: scratch, mountPath: /tmp}
      volumes:
        - name: scratch
          emptyDir: {}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests:
            storage: 10Gi
