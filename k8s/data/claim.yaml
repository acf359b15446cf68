apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: master-data
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests:
      storage: 20Gi
