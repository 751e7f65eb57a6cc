apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: distdeim
spec:
  job:
    spec:
      restartPolicy: OnFailure  # A restart resumes from the checkpoints.
      containers:
        - name: job
          image: distdeim:0.3.0
          args: [distdeim, run, /job/job.toml]
          envFrom:
            - secretRef: {name: distdeim-storage}
          resources:
            requests: {cpu: "1", memory: 4Gi}
            limits: {memory: 4Gi}
          volumeMounts:
            - {name: job, mountPath: /job, readOnly: true}
      volumes:
        - name: job
          configMap: {name: distdeim-job}
  cluster:
    spec:
      scheduler:
        spec:
          containers:
            - name: scheduler
              image: distdeim:0.3.0
              args: [dask, scheduler]
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
                - {name: http-dashboard, containerPort: 8787, protocol: TCP}
              readinessProbe:
                httpGet: {path: /health, port: http-dashboard}
              resources:
                requests: {cpu: "1", memory: 2Gi}
                limits: {memory: 2Gi}
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: distdeim
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
            - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
      worker:
        replicas: 8
        spec:
          containers:
            - name: worker
              image: distdeim:0.3.0
              args: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "1", --memory-limit, 4GiB]
              envFrom:
                - secretRef: {name: distdeim-storage}
              resources:
                requests: {cpu: "1", memory: 4Gi}
                limits: {memory: 4Gi}
