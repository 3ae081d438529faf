apiVersion: v1
kind: Service
metadata:
  name: redband
  labels:
    app.kubernetes.io/name: redband
spec:
  selector:
    app.kubernetes.io/name: redband
  ports:
    - name: http
      port: 9201
      targetPort: http
