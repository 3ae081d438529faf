# Goes in Grafana's provisioning/dashboards folder, with dashboard.json at the path below.
apiVersion: 1
providers:
  - name: redband
    type: file
    options:
      path: /etc/grafana/dashboards/redband
