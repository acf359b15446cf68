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
      # An evicted pod is replaced. Each day's key makes it safe to run any number of times.
      podFailurePolicy:
        rules:
          - action: Ignore
            onPodConditions: [{type: DisruptionTarget, status: "True"}]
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
                - -c
                - |
                  # A shell passes no signal on by itself, and `refresh` cancels its job on this one.
                  trap 'kill $!; wait $!; exit 143' TERM
                  status=0
                  run() { coded-als "$@" & wait $! || status=1; }
                  run prune --older-than 30d --keep 7
                  # Days that were missed come first. Only yesterday's file must be there.
                  for ago in 7 6 5 4 3 2 1; do
                    day=`date --utc --date "$ago days ago" +%F`
                    if [ $ago = 1 ] || [ -e "/incoming/$day.csv" ]; then
                      run refresh shop "/incoming/$day.csv" --guard --key "$day"
                    fi
                  done
                  exit $status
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
