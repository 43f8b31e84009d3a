# Needs the image, a ReadWriteMany claim riskbatch-data that holds job.toml, and the secret riskbatch-tls with the
# files of certificates.sh except ca.key.
apiVersion: batch/v1
kind: CronJob
metadata: {name: riskbatch}
spec:
  schedule: "30 1 * * *"
  timeZone: Etc/UTC
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      # Each retry resumes. Bad input (2) and rejections (3) would only come again.
      # A busy results folder (75) and an eviction use up no retry; the deadline ends those.
      backoffLimit: 3
      activeDeadlineSeconds: 21600
      podFailurePolicy:
        rules:
          - {action: FailJob, onExitCodes: {operator: In, values: [2, 3]}}
          - {action: Ignore, onExitCodes: {operator: In, values: [75]}}
          - {action: Ignore, onPodConditions: [{type: DisruptionTarget}]}
      template:
        metadata:
          labels: {app: riskbatch, role: job}
        spec:
          restartPolicy: Never
          automountServiceAccountToken: false
          securityContext: {runAsNonRoot: true, runAsUser: 10001, fsGroup: 10001, seccompProfile: {type: RuntimeDefault}}
          containers:
            - name: job
              image: riskbatch:0.1.0
              command: [riskbatch, run, /data/job.toml, --out, "/data/results/{as_of}", --scheduler, "tls://riskbatch:8786", --wait, "300"]
              env: [{name: DASK_CONFIG, value: /etc/riskbatch/dask.yaml}]
              resources: {requests: {cpu: 500m, memory: 1Gi}, limits: {memory: 2Gi}}
              securityContext: {allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: {drop: [ALL]}}
              volumeMounts:
                - {name: tls, mountPath: /etc/riskbatch/tls, readOnly: true}
                - {name: tmp, mountPath: /tmp}
                - {name: data, mountPath: /data}
          volumes:
            - {name: tls, secret: {secretName: riskbatch-tls}}
            - {name: tmp, emptyDir: {}}
            - {name: data, persistentVolumeClaim: {claimName: riskbatch-data}}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: riskbatch-scheduler}
spec:
  replicas: 1
  strategy: {type: Recreate}
  selector: {matchLabels: {app: riskbatch, role: scheduler}}
  template:
    metadata:
      labels: {app: riskbatch, role: scheduler}
    spec:
      automountServiceAccountToken: false
      securityContext: {runAsNonRoot: true, runAsUser: 10001, fsGroup: 10001, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: scheduler
          image: riskbatch:0.1.0
          command: [dask, scheduler, --port, "8786", --no-dashboard, --dashboard-address, "127.0.0.1:0"]
          env: [{name: DASK_CONFIG, value: /etc/riskbatch/dask.yaml}]
          resources: {requests: {cpu: 500m, memory: 1Gi}, limits: {memory: 2Gi}}
          securityContext: {allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: {drop: [ALL]}}
          volumeMounts:
            - {name: tls, mountPath: /etc/riskbatch/tls, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: tls, secret: {secretName: riskbatch-tls}}
        - {name: tmp, emptyDir: {}}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: riskbatch-worker}
spec:
  replicas: 8
  selector: {matchLabels: {app: riskbatch, role: worker}}
  template:
    metadata:
      labels: {app: riskbatch, role: worker}
    spec:
      automountServiceAccountToken: false
      securityContext: {runAsNonRoot: true, runAsUser: 10001, fsGroup: 10001, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: worker
          image: riskbatch:0.1.0
          command: [dask, worker, "tls://riskbatch:8786", --nthreads, "1", --memory-limit, 4GiB, --no-dashboard, --dashboard-address, "127.0.0.1:0"]
          env: [{name: DASK_CONFIG, value: /etc/riskbatch/dask.yaml}]
          resources: {requests: {cpu: "1", memory: 2Gi}, limits: {memory: 4Gi}}
          securityContext: {allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: {drop: [ALL]}}
          volumeMounts:
            - {name: tls, mountPath: /etc/riskbatch/tls, readOnly: true}
            - {name: tmp, mountPath: /tmp}
            - {name: data, mountPath: /data}
      volumes:
        - {name: tls, secret: {secretName: riskbatch-tls}}
        - {name: tmp, emptyDir: {}}
        - {name: data, persistentVolumeClaim: {claimName: riskbatch-data}}
---
apiVersion: v1
kind: Service
metadata: {name: riskbatch}
spec:
  selector: {app: riskbatch, role: scheduler}
  ports: [{name: dask, port: 8786}]
---
# A Dask port runs any code, so only riskbatch's own pods may reach these pods. Workers listen on random ports.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {name: riskbatch}
spec:
  podSelector: {matchLabels: {app: riskbatch}}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector: {matchLabels: {app: riskbatch}}
