---
apiVersion: v1
kind: Pod
metadata:
  name: @{claim}
  labels: @{labels}
spec:
  restartPolicy: Never
  terminationGracePeriodSeconds: 1
  @{pod_settings}
  containers:
    - name: loader
      image: @{image}
      command: ["sleep", "86400"]
      @{container_settings}
      volumeMounts:
        - {name: data, mountPath: /data}
  volumes:
    - {name: data, persistentVolumeClaim: {claimName: @{claim}}}
