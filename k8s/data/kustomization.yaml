# Deleting either of these deletes the master's data, so neither the base nor an overlay has them.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: coded-als
resources: [namespace.yaml, claim.yaml]
