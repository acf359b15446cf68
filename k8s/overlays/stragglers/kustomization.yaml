# The workers as they are, and two stragglers in the same pool.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: coded-als
resources: [../../base, straggler]
components: [../../components/allow-netem]
configMapGenerator:
  - name: netem
    literals: [NETEM_DELAY=500ms, NETEM_JITTER=, NETEM_LOSS=, NETEM_RATE=]
