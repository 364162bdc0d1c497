# Needs the Dask operator in the cluster, and plfe[kubernetes] here. Use s3:// for IN and OUT.
kind: kubernetes
workers: 32
memory: 2GB
options:
  image: registry.example.org/plfe:0.2.0
  namespace: plfe
  env:
    - name: AWS_ACCESS_KEY_ID
      valueFrom: {secretKeyRef: {name: object-store, key: AWS_ACCESS_KEY_ID}}
    - name: AWS_SECRET_ACCESS_KEY
      valueFrom: {secretKeyRef: {name: object-store, key: AWS_SECRET_ACCESS_KEY}}
