apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: coded-als
resources:
  - namespace.yaml
  - master.yaml
  - worker
  - pool.yaml
  - network-policies.yaml
