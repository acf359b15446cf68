# Your own export writes each day's new ratings to this claim, as 2026-01-31.csv.
# It is applied by itself, so that deleting the overlay leaves the files.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: incoming
  namespace: coded-als
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests:
      storage: 5Gi
