---
apiVersion: v1
kind: Service
metadata:
  name: @{service}
  labels: @{labels}
spec:
  selector: @{labels}
  ports:
    - port: @{port}
---
apiVersion: batch/v1
kind: Job
metadata:
  name: @{service}
  labels: @{labels}
spec:
  backoffLimit: @{restarts}
  podFailurePolicy:
    rules:
      # A final status ends the Job. Any other ending is a crash, and a new pod takes up the run.
      - action: FailJob
        onExitCodes:
          containerName: p2padmm
          operator: In
          values: @{final_codes}
  template:
    metadata:
      labels: @{labels}
    spec:
      restartPolicy: Never
      @{pod_settings}
      containers:
        - name: p2padmm
          image: @{image}
          command: ["p2padmm"]
          args: @{arguments}
          env:
            - {name: TMPDIR, value: /work}
          ports:
            - containerPort: @{port}
          resources:
            requests: {cpu: 100m, memory: 256Mi}
          @{container_settings}
          volumeMounts:
            @{mounts}
      volumes:
        @{volumes}
