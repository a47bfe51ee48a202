apiVersion: 1
datasources:
  - name: cellgauge
    uid: cellgauge
    type: grafana-postgresql-datasource
    access: proxy
    url: postgres:5432
    user: grafana
    secureJsonData: {password: "$__file{/secrets/grafana/password}"}
    isDefault: true
    jsonData: {database: cellgauge, sslmode: disable, postgresVersion: 1500}
