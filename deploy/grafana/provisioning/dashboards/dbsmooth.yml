apiVersion: 1
providers:
  - name: dbsmooth
    type: file
    options:
      path: /etc/grafana/dashboards
