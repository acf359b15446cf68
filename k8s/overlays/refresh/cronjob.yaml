# Your own export writes each day's new ratings to this claim, as 2026-01-31.csv.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: incoming
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests:
      storage: 5Gi
---
apiVersion: batch/v1
kind: CronJob
metadata:
  name: refresh
spec:
  schedule: "30 2 * * *"
  timeZone: Etc/UTC
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 0
      activeDeadlineSeconds: 21600
      template:
        metadata:
          labels:
            app.kubernetes.io/name: coded-als
            app.kubernetes.io/component: refresh
        spec:
          restartPolicy: Never
          enableServiceLinks: false
          automountServiceAccountToken: false
          securityContext:
            runAsNonRoot: true
            runAsUser: 10001
            runAsGroup: 10001
            seccompProfile: {type: RuntimeDefault}
          containers:
            - name: refresh
              image: coded-als:local
              command:
                - sh
                - -ec
                - |
                  coded-als prune --older-than 30d --keep 7
                  day=`date --utc --date yesterday +%F`
                  coded-als refresh shop "/incoming/$day.csv" --guard --key "$day"
              env:
                - {name: CODED_ALS_URL, value: "http://master:8000"}
                - name: CODED_ALS_API_TOKEN
                  valueFrom:
                    secretKeyRef: {name: tokens, key: api}
              resources:
                requests: {cpu: 100m, memory: 256Mi}
                limits: {cpu: "1", memory: 1Gi}
              securityContext:
                allowPrivilegeEscalation: false
                readOnlyRootFilesystem: true
                capabilities: {drop: [ALL]}
              volumeMounts:
                - {name: incoming, mountPath: /incoming, readOnly: true}
                - {name: scratch, mountPath: /tmp}
          volumes:
            - name: incoming
              persistentVolumeClaim: {claimName: incoming}
            - name: scratch
              emptyDir: {}
