# Dask's settings for a cluster that admits only the holders of a certificate. Point DASK_CONFIG at this file.
distributed:
  # The default keeps the last thousand tasks in memory.
  admin: {low-level-log-length: 10}
  comm:
    require-encryption: true
    default-scheme: tls
    tls:
      ca-file: /etc/riskbatch/tls/ca.pem
      scheduler: {cert: /etc/riskbatch/tls/scheduler.pem, key: /etc/riskbatch/tls/scheduler.key}
      worker: {cert: /etc/riskbatch/tls/worker.pem, key: /etc/riskbatch/tls/worker.key}
      # Workers need this pair too: they are clients when they spread one portfolio over the cluster.
      client: {cert: /etc/riskbatch/tls/client.pem, key: /etc/riskbatch/tls/client.key}
  # The HTTP ports ask for no certificate, so they serve nothing.
  scheduler:
    http: {routes: []}
  worker:
    http: {routes: []}
    profile: {enabled: false}
    # A paused worker has nothing to release, and so stays paused. One that passes its limit is restarted instead.
    memory: {pause: false}
  nanny:
    # Dask's default returns each freed array to the system, which slows NumPy down.
    pre-spawn-environ: {MALLOC_TRIM_THRESHOLD_: null}
