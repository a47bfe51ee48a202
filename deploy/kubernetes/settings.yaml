# The servers' URLs and the token are in a Secret named cellgauge, which you make: see docs/scale.md.
apiVersion: v1
kind: ConfigMap
metadata: {name: cellgauge}
data:
  CELLGAUGE_HTTP_HOST: 0.0.0.0
  CELLGAUGE_SHARE_GROUP: cellgauge
  CELLGAUGE_LOG_FORMAT: json
  CELLGAUGE_HEARTBEAT_FILE: /data/heartbeat
