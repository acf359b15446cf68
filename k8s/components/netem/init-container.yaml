apiVersion: apps/v1
kind: Deployment
metadata:
  name: worker
spec:
  # If the new pods cannot be shaped, no old one may go on without the delay.
  strategy: {type: Recreate, rollingUpdate: null}
  template:
    spec:
      # A pod's containers share one network, so the delay outlasts this one and its privileges.
      # It leaves a failure for the worker to report, since `kubectl logs` shows the worker's.
      initContainers:
        - name: netem
          image: coded-als:local
          command: [sh, -c, "if coded-als-netem 2>/tmp/netem; then cat /tmp/netem; rm /tmp/netem; fi"]
          envFrom:
            - configMapRef: {name: netem}
          resources:
            requests: {cpu: 50m, memory: 32Mi}
            limits: {cpu: 100m, memory: 32Mi}
          securityContext:
            runAsNonRoot: false
            runAsUser: 0
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL], add: [NET_ADMIN]}
          volumeMounts:
            - {name: scratch, mountPath: /tmp}
      containers:
        - name: worker
          command:
            - sh
            - -c
            - if [ -e /tmp/netem ]; then cat /tmp/netem >&2; exit 1; fi; exec python -m worker_service
          envFrom:
            - configMapRef: {name: netem}
          terminationMessagePolicy: FallbackToLogsOnError
