# The workloads `worker` and `server` state no replicas, so that applying keeps their scale.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: coded-als
resources:
  - master.yaml
  - worker
  - straggler
  - pool.yaml
  - server.yaml
  - network-policies.yaml
