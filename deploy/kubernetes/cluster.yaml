# A Dask cluster for the Dask operator, with mutual TLS. It needs two Secrets: `plfe-tls`, with
# ca.crt, tls.crt and tls.key, and `object-store`, with the AWS_* variables.
apiVersion: v1
kind: ConfigMap
metadata:
  name: plfe-dask
data:
  DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION: "True"
  DASK_DISTRIBUTED__COMM__DEFAULT_SCHEME: tls
  DASK_DISTRIBUTED__COMM__TLS__CA_FILE: /tls/ca.crt
  DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT: /tls/tls.crt
  DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY: /tls/tls.key
  DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__CERT: /tls/tls.crt
  DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__KEY: /tls/tls.key
  DASK_DISTRIBUTED__COMM__TLS__WORKER__CERT: /tls/tls.crt
  DASK_DISTRIBUTED__COMM__TLS__WORKER__KEY: /tls/tls.key
---
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: plfe
spec:
  scheduler:
    spec:
      containers:
        - name: scheduler
          image: registry.example.org/plfe:0.2.0
          args: [dask, scheduler, --protocol, tls, --host, 0.0.0.0, --port, "8786", --no-dashboard]
          envFrom:
            - configMapRef: {name: plfe-dask}
          ports:
            - {name: tcp-comm, containerPort: 8786, protocol: TCP}
          readinessProbe:
            tcpSocket: {port: tcp-comm}
          resources:
            requests: {cpu: "1", memory: 2G}
            limits: {memory: 2G}
          volumeMounts:
            - {name: tls, mountPath: /tls, readOnly: true}
      volumes:
        - name: tls
          secret: {secretName: plfe-tls}
    service:
      type: ClusterIP
      selector:
        dask.org/cluster-name: plfe
        dask.org/component: scheduler
      ports:
        - {name: tcp-comm, port: 8786, protocol: TCP, targetPort: tcp-comm}
  worker:
    replicas: 32
    spec:
      containers:
        - name: worker
          image: registry.example.org/plfe:0.2.0
          args: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "1", --memory-limit, 2GB]
          env:
            # The operator's own value for this starts with tcp://.
            - {name: DASK_SCHEDULER_ADDRESS, value: "tls://plfe-scheduler:8786"}
          envFrom:
            - configMapRef: {name: plfe-dask}
            - secretRef: {name: object-store}
          resources:
            requests: {cpu: "1", memory: 2200M}
            limits: {memory: 2200M}
          volumeMounts:
            - {name: tls, mountPath: /tls, readOnly: true}
      volumes:
        - name: tls
          secret: {secretName: plfe-tls}
