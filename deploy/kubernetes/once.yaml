# One run. The Dask operator starts the cluster, and deletes it when the job ends.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: bandmorph-once
spec:
  job:
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      securityContext: &user
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch # else each mount makes every scene look changed
        seccompProfile: {type: RuntimeDefault}
      volumes: &volumes
        - {name: data, persistentVolumeClaim: {claimName: bandmorph-data}}
        - {name: tls, secret: {secretName: bandmorph-tls}}
        - {name: tmp, emptyDir: {}}
      containers:
        - name: job
          image: &image bandmorph:latest # the name that you pushed it under
          command: [bandmorph, run]
          args:
            - /data/job.yaml
            - --scheduler=tls://bandmorph-once-scheduler:8786
            - --min-workers=2
            - --wait=600
            - --log-format=json
            - --tls-ca-file=/tls/ca.crt
            - --tls-cert=/tls/tls.crt
            - --tls-key=/tls/tls.key
          resources:
            requests: {cpu: 250m, memory: 1Gi}
            limits: {memory: 1Gi}
          securityContext: &confined
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts: &mounts
            - {name: data, mountPath: /data}
            - {name: tls, mountPath: /tls, readOnly: true}
            - {name: tmp, mountPath: /tmp}
  cluster:
    spec:
      scheduler:
        spec:
          automountServiceAccountToken: false
          securityContext: *user
          volumes: *volumes
          containers:
            - name: scheduler
              image: *image
              command: [dask, scheduler]
              args:
                - --host=$(POD_IP)
                - --port=8786
                - --protocol=tls
                - --no-dashboard
                - --dashboard-address=$(POD_IP):8787
                - --tls-ca-file=/tls/ca.crt
                - --tls-cert=/tls/tls.crt
                - --tls-key=/tls/tls.key
              env:
                - &address {name: POD_IP, valueFrom: {fieldRef: {fieldPath: status.podIP}}}
                # Port 8787 has neither TLS nor a login, so it serves nothing else.
                - name: DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES
                  value: '["distributed.http.health"]'
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
                - {name: http-dashboard, containerPort: 8787, protocol: TCP}
              resources:
                requests: {cpu: 500m, memory: 1Gi}
                limits: {memory: 1Gi}
              securityContext: *confined
              volumeMounts: *mounts
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: bandmorph-once
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, port: 8786, protocol: TCP, targetPort: tcp-comm}
            # The operator cannot scale down without an answer from a port of this name.
            - {name: http-dashboard, port: 8787, protocol: TCP, targetPort: http-dashboard}
      worker:
        replicas: 2
        spec:
          automountServiceAccountToken: false
          securityContext: *user
          volumes: *volumes
          containers:
            - name: worker
              image: *image
              command: [dask, worker]
              args:
                - tls://bandmorph-once-scheduler:8786
                - --name=$(DASK_WORKER_NAME) # the operator sets it
                - --host=$(POD_IP)
                - --nthreads=1
                - --memory-limit=3GiB
                - --no-dashboard
                - --dashboard-address=127.0.0.1:0
                - --tls-ca-file=/tls/ca.crt
                - --tls-cert=/tls/tls.crt
                - --tls-key=/tls/tls.key
              env: [*address]
              resources:
                requests: {cpu: "1", memory: 4Gi}
                limits: {memory: 4Gi}
              securityContext: *confined
              volumeMounts: *mounts
