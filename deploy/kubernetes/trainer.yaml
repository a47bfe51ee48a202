apiVersion: apps/v1
kind: Deployment
metadata: {name: cellgauge-trainer}
spec:
  replicas: 1
  selector: {matchLabels: {app: cellgauge, role: trainer}}
  template:
    metadata: {labels: {app: cellgauge, role: trainer}}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false # they would be variables that start with CELLGAUGE_
      securityContext: {runAsNonRoot: true, runAsUser: 10001, fsGroup: 10001, seccompProfile: {type: RuntimeDefault}}
      volumes: [{name: scratch, emptyDir: {}}]
      containers:
        - name: trainer
          image: cellgauge-trainer
          args: [trainer]
          envFrom: [{configMapRef: {name: cellgauge}}, {secretRef: {name: cellgauge}}]
          livenessProbe:
            exec: {command: [sh, -c, 'test -n "$(find /data/heartbeat -mmin -5)"']}
            initialDelaySeconds: 120
          resources: {requests: {cpu: 500m, memory: 1Gi}, limits: {memory: 3Gi}}
          securityContext: {allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: {drop: [ALL]}}
          volumeMounts: [{name: scratch, mountPath: /data}, {name: scratch, mountPath: /tmp, subPath: tmp}]
