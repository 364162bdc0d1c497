# One run on the cluster of cluster.yaml. If its pod is evicted, the next one resumes.
apiVersion: batch/v1
kind: Job
metadata:
  name: plfe-regrid
spec:
  # Enough tries to outlast the minute for which a killed run's claim on the output holds.
  backoffLimit: 8
  template:
    spec:
      restartPolicy: Never
      containers:
        - name: plfe
          image: registry.example.org/plfe:0.2.0
          args:
            - plfe
            - regrid
            - s3://my-bucket/in.zarr
            - s3://my-bucket/out.zarr
            - --refine=8
            - --scheduler=tls://plfe-scheduler:8786
          envFrom:
            - configMapRef: {name: plfe-dask}
            - secretRef: {name: object-store}
          resources:
            requests: {cpu: "1", memory: 2G}
            limits: {memory: 2G}
          volumeMounts:
            - {name: tls, mountPath: /tls, readOnly: true}
      volumes:
        - name: tls
          secret: {secretName: plfe-tls}
