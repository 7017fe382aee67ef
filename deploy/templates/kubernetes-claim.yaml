---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: @{claim}
  labels: @{labels}
spec:
  accessModes: ["ReadWriteOnce"]
  resources:
    requests:
      storage: @{gibibytes}Gi
