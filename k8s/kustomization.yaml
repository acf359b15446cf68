apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [data, base]
# To run the image from your own registry, add:
# images:
#   - {name: coded-als, newName: REGISTRY/coded-als, newTag: TAG}
