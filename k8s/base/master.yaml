apiVersion: v1
kind: Service
metadata:
  name: master
spec:
  selector:
    app.kubernetes.io/component: master
  ports:
    - {name: http, port: 8000, targetPort: http}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: master
spec:
  replicas: 1
  # One data folder admits one master, so the old pod must go first.
  strategy:
    type: Recreate
  selector:
    matchLabels:
      app.kubernetes.io/component: master
  template:
    metadata:
      labels:
        app.kubernetes.io/name: coded-als
        app.kubernetes.io/component: master
    spec:
      enableServiceLinks: false
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 10
      # By default a pod stays on a dead node for five minutes.
      tolerations:
        - {key: node.kubernetes.io/not-ready, operator: Exists, effect: NoExecute, tolerationSeconds: 10}
        - {key: node.kubernetes.io/unreachable, operator: Exists, effect: NoExecute, tolerationSeconds: 10}
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: master
          image: coded-als:local
          command: [python, -m, master_service]
          env:
            - {name: CODED_ALS_WORKERS, value: "workers:8001"}
            - name: CODED_ALS_THREADS
              valueFrom:
                resourceFieldRef: {resource: limits.cpu}
            - name: CODED_ALS_API_TOKEN
              valueFrom:
                secretKeyRef: {name: tokens, key: api}
            - name: CODED_ALS_WORKER_TOKEN
              valueFrom:
                secretKeyRef: {name: tokens, key: worker}
            - name: CODED_ALS_REPLICA_TOKEN
              valueFrom:
                secretKeyRef: {name: tokens, key: replica, optional: true}
            - name: CODED_ALS_SHOP_TOKEN
              valueFrom:
                secretKeyRef: {name: tokens, key: shop, optional: true}
          ports:
            - {name: http, containerPort: 8000}
          resources:
            requests: {cpu: "2", memory: 4Gi}
            limits: {cpu: "2", memory: 4Gi}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 60
          # Not /readyz: with no worker alive the master still serves its models.
          readinessProbe:
            httpGet: {path: /healthz, port: http}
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
        - name: data
          persistentVolumeClaim: {claimName: master-data}
        - name: scratch
          emptyDir: {}
