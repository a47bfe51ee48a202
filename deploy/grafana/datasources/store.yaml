apiVersion: 1
datasources:
  - name: cellgauge
    uid: cellgauge
    type: grafana-postgresql-datasource
    access: proxy
    url: postgres:5432
    user: grafana
    isDefault: true
    jsonData: {database: cellgauge, sslmode: disable, postgresVersion: 1500}
