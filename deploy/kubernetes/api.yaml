apiVersion: apps/v1
kind: Deployment
metadata: {name: cellgauge-api}
spec:
  replicas: 2
  selector: {matchLabels: {app: cellgauge, role: api}}
  template:
    metadata: {labels: {app: cellgauge, role: api}}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false # they would be variables that start with CELLGAUGE_
      securityContext: {runAsNonRoot: true, runAsUser: 10001, fsGroup: 10001, seccompProfile: {type: RuntimeDefault}}
      volumes: [{name: scratch, emptyDir: {}}]
      containers:
        - name: api
          image: cellgauge-cloud
          args: [cloud, --role, api]
          envFrom: [{configMapRef: {name: cellgauge}}, {secretRef: {name: cellgauge}}]
          ports: [{name: http, containerPort: 8000}]
          startupProbe: {httpGet: {path: /healthz, port: http}, periodSeconds: 5, failureThreshold: 60}
          livenessProbe: {httpGet: {path: /healthz, port: http}, timeoutSeconds: 5}
          readinessProbe: {httpGet: {path: /readyz, port: http}, timeoutSeconds: 5}
          resources: {requests: {cpu: 500m, memory: 300Mi}, limits: {memory: 1Gi}}
          securityContext: {allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: {drop: [ALL]}}
          volumeMounts: [{name: scratch, mountPath: /data}, {name: scratch, mountPath: /tmp, subPath: tmp}]
---
apiVersion: v1
kind: Service
metadata: {name: cellgauge}
spec:
  selector: {app: cellgauge, role: api}
  ports: [{name: http, port: 80, targetPort: http}]
