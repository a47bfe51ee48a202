# Build the images from deploy/Dockerfile, push them, and give each its newName here.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [settings.yaml, api.yaml, ingest.yaml, soh.yaml, trainer.yaml]
images:
  - {name: cellgauge-cloud, newTag: 0.1.0}
  - {name: cellgauge-trainer, newTag: 0.1.0}
