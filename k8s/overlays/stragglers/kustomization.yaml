# The workers as they are, and two stragglers behind a delay.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: coded-als
resources: [../../base]
components: [spare-workers, ../../components/netem]
replicas:
  - {name: straggler, count: 2}
configMapGenerator:
  - name: netem
    literals: [NETEM_DELAY=500ms, NETEM_JITTER=, NETEM_LOSS=, NETEM_RATE=]
