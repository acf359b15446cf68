# Every worker behind a delay.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: coded-als
resources: [../../base]
components: [../../components/netem]
configMapGenerator:
  - name: netem
    literals: [NETEM_DELAY=50ms, NETEM_JITTER=20ms, NETEM_LOSS=, NETEM_RATE=]
