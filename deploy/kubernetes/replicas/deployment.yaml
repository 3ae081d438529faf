apiVersion: apps/v1
kind: Deployment
metadata:
  name: redband
spec:
  replicas: 2
  selector:
    matchLabels:
      app.kubernetes.io/name: redband
  template:
    metadata:
      labels:
        app.kubernetes.io/name: redband
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: redband
          image: redband
          args:
            - serve
            - --web.listen-address=:9201
            - --bands=raw:7d,1m:30d,1h:400d
          env:
            # Below the memory limit, so that Go collects garbage before the kernel steps in.
            - {name: GOMEMLIMIT, value: 1700MiB}
            - name: REDBAND_REDIS_URL
              valueFrom:
                secretKeyRef: {name: redband, key: redis-url}
          ports:
            - {name: http, containerPort: 9201}
          livenessProbe:
            httpGet: {path: /-/healthy, port: http}
            initialDelaySeconds: 60
            timeoutSeconds: 10
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /-/ready, port: http}
            timeoutSeconds: 10
          resources:
            requests: {cpu: 500m, memory: 1Gi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: redband
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: redband
