# Several redbands on a Redis that you run:
#   kubectl create secret generic redband --from-literal=redis-url=redis://redis:6379
#   kubectl apply -k deploy/kubernetes/replicas
resources: [../service, deployment.yaml]
images:
  - name: redband
    newName: redband # Where you pushed the image of deploy/Dockerfile.
    newTag: latest
