# One redband with its embedded Redis on a volume: kubectl apply -k deploy/kubernetes/embedded
resources: [../service, statefulset.yaml]
images:
  - name: redband
    newName: redband # Where you pushed the image of deploy/Dockerfile.
    newTag: latest
